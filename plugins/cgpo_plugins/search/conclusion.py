"""The end of the default method: a bound for the search's best, and a fair contest."""

import itertools
from collections.abc import Callable, Iterator

from cgpo_framework.plugin import Array
from cgpo_plugins.search.adversaries.refutation import Subject
from cgpo_plugins.search.certifying import Certifier
from cgpo_plugins.search.improvement import MOST_EFFORT, Improver

#: So many leaders are refuted, with so much effort.
_FINALISTS, _FINAL_EFFORT = 3, 2
#: The winner's proof may take this share of the time left; the rest is for the result.
_FOR_PROOF = 0.9
#: Concluding again takes about this multiple of the first time, and this share of the limit.
_AGAIN, _MARGIN = 1.5, 0.02


def conclude(certifier: Certifier) -> Iterator[str]:
    """Give the search's best a bound, refute the leaders alike, and tighten the winner's."""
    improver, clock = certifier.improver, certifier.search.clock
    started = clock.elapsed
    improver.drop_assumption()
    if not certifier.search.has_exact_prover:
        improver.build_plans(_FINAL_EFFORT)
        _contest(improver, _FINAL_EFFORT, improver.finalists)
        improver.weights = improver.finalists()[0]
    if certifier.is_promising():
        yield from certifier.certify(force=True)
    _contest(improver, _FINAL_EFFORT, certifier.bounded)
    if certifier.bounded():
        yield "comparison"
    needed = _AGAIN * (clock.elapsed - started) + _MARGIN * clock.limit
    yield from certifier.prove_leader(_FOR_PROOF * clock.remaining)
    has_time = clock.remaining > 2 * needed
    if has_time or not certifier.bounded():  # search on
        improver.deadline = clock.limit - needed if has_time else clock.limit
        return
    for number in itertools.count(1):
        effort = min(_FINAL_EFFORT * 2**number, MOST_EFFORT)
        improver.build_plans(effort)
        _contest(improver, effort, certifier.bounded)
        yield "comparison"


def _contest(improver: Improver, effort: int, leaders: Callable[[], list[Array]]) -> None:
    """Refute the first few alike, and whichever then leads. The pool waits for the end."""
    done: set[bytes] = set()
    for each in leaders()[:_FINALISTS]:
        improver.add_rival(each)
    while waiting := [
        weights
        for place, weights in enumerate(leaders()[:_FINALISTS])
        if weights.tobytes() not in done and len(done) < _FINALISTS * (1 if place else 2)
    ]:
        done.add(waiting[0].tobytes())
        improver.refuter.attack(Subject(improver.arena.simulator, waiting[0]), effort, whole=True)
    improver.search.clock.check()
    improver.arena.publish()
