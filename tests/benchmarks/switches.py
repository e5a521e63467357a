"""The `cgpo` command with one task or heuristic switched off, for the ablation.

python switches.py NAME ARGUMENT ...
"""

import sys
from unittest.mock import patch

_SEARCH, _PROVERS = "cgpo_plugins.search", "cgpo_plugins.provers"
_RACE, _REFUTER = f"{_SEARCH}.minimax_race.MinimaxRace", f"{_SEARCH}.adversaries.refutation.Refuter"
_OPTIMISERS = f"{_SEARCH}.optimisers"
_ADVERSARIAL, _ALL = ("regret", "worst"), ("regret", "worst", "mean")


def _nothing(*arguments, **keywords):
    return ()


#: Those inside a task: the objectives that each serves, its place, and what stands in for it.
HEURISTICS = {
    "beam search": (("regret",), f"{_REFUTER}.build_plans", _nothing),
    "rivals": (("regret",), f"{_REFUTER}.add_rival", _nothing),
    "joint climb": (("regret",), f"{_REFUTER}._most_regret", _nothing),
    "fresh climb": (_ADVERSARIAL, f"{_REFUTER}.climb_afresh", _nothing),
    "tie breaking": (_ADVERSARIAL, f"{_RACE}._break_ties", _nothing),
    "solved plans": (("regret",), f"{_SEARCH}.arena.Arena.solve_plans", _nothing),
    "merged changes": (_ALL, f"{_OPTIMISERS}.evolution._merge", lambda _, trials, *x: trials[:0]),
    "CMA-ES": (_ALL, f"{_OPTIMISERS}.landscape.descend", _nothing),
    "dense chains": (("mean",), f"{_PROVERS}.finite.chains.dense.DenseChains.of", lambda _: None),
}


def main():
    from cgpo_framework import cli
    from cgpo_framework.engine.agenda import Tasks

    name, ready = sys.argv.pop(1), Tasks.ready
    if name in HEURISTICS:
        patch(*HEURISTICS[name][1:]).start()
    Tasks.ready = lambda *arguments: (x for x in ready(*arguments) if x[0].name != name)
    cli.main()


if __name__ == "__main__":
    main()
