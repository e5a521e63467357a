"""Bound propagation: interval arithmetic, and the tighter affine arithmetic."""

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Bounder
from cgpo_plugins.bounders.affine import AffineBounder
from cgpo_plugins.bounders.interval import IntervalBounder


@hookimpl
def cgpo_bounders() -> dict[str, Bounder]:
    return {"interval": IntervalBounder(), "affine": AffineBounder()}
