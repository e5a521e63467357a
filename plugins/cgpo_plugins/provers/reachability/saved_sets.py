"""Reachable sets as a run file keeps them, and the check of those.

A saved box only says how tightly the step before it has to be bounded. Each box of the checked
path is the saved one together with the image of the last, so no file can make a bound wrong.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cgpo_framework import Expr
from cgpo_plugins.provers.reachability.boxes import Box, holds, hull
from cgpo_plugins.provers.reachability.one_step import Image, OneStep
from cgpo_plugins.provers.reachability.paths import Frame, Path

#: Sets with more numbers are left out of the run file, to keep it quick to save.
_MOST_NUMBERS = 100_000


def saved_box(box: Box) -> list[list[float | None]]:
    """[low, high] for each state. JSON has no infinity, so None stands for it."""
    return [[_saved(low), _saved(high)] for low, high in box.values()]


def _saved(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def read_box(saved: Sequence[Sequence[float | None]], states: Sequence[Expr]) -> Box:
    """The box, with ends that its states can take."""
    found = {}
    for state, ends in zip(states, saved, strict=True):
        low, high = np.array(ends, dtype=float)
        low, high = np.fmax(low, -math.inf), np.fmin(high, math.inf)
        if state.kind is not float:
            low, high = np.floor(low), np.ceil(high)
        if state.kind is bool:
            low, high = np.clip([low, high], 0, 1)
        found[state] = float(min(low, high)), float(max(low, high))
    return found


def saved_sets(path: Path) -> list[dict[str, Any]] | None:
    """For each run of steps that share a box: that, and the most that one of them gives."""
    runs = [list(steps) for _, steps in itertools.groupby(path, key=id)]
    if runs and 2 * len(runs) * len(path[0][0]) > _MOST_NUMBERS:
        return None
    return [
        {
            "steps": len(rest) + 1,
            "box": saved_box(box),
            "most": _saved(image.worst),
            "legal": bool(image.surely_legal),
        }
        for (box, image), *rest in runs
    ]


def checked_path(
    saved: Sequence[Mapping[str, Any]], frame: Frame, cheap: OneStep, careful: OneStep
) -> Path | None:
    """The path along saved sets; None if they do not hold the episodes to their end."""
    horizon, states = frame.problem.horizon, [each.expr for each in frame.problem.states]
    boxes = [read_box(each["box"], states) for each in saved]
    path: Path = []
    first = frame.start
    for place, stretch in enumerate(saved):
        if first is None or len(path) == horizon:
            break
        box, lasts = hull(first, boxes[place]), stretch["steps"] > 1
        goal = box if lasts else next(iter(boxes[place + 1 : place + 2]), None)
        image = _image(box, goal, stretch, frame, cheap, careful)
        moved, steps = frame.within(image.states), 1
        if lasts and moved is not None:
            steps = horizon - len(path)
            if not (holds(box, moved) or holds(box, careful.stays(first, box, moved, steps))):
                return None
        path += [(box, image)] * steps
        first = moved
    return path if first is None or len(path) == horizon else None


def _image(
    box: Box,
    goal: Box | None,
    stretch: Mapping[str, Any],
    frame: Frame,
    cheap: OneStep,
    careful: OneStep,
) -> Image:
    """By plain intervals if they do as well as what was saved. Else work goes to what does not."""
    most = math.inf if stretch["most"] is None else float(stretch["most"])
    image = cheap.image(box)
    moved = frame.within(image.states)
    fits = goal is None or moved is None or holds(goal, moved)
    if fits and image.worst <= most and (image.surely_legal or not stretch["legal"]):
        return image
    if goal is None or moved is None:
        return careful.image(box, None, most)
    content = {
        x: (low if moved[x][0] < low else -math.inf, high if moved[x][1] > high else math.inf)
        for x, (low, high) in goal.items()
    }
    return careful.image(box, content, most)
