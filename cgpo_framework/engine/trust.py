"""Which sources of bounds are still believed."""

from collections.abc import Callable, Iterable

from cgpo_framework.engine.records import RESUMED, SAVED
from cgpo_framework.solvers.answers import UNCHECKED
from cgpo_framework.solvers.backends import Solvers


class Trust:
    """A solver, bounder or prover is believed until a replay contradicts it, and never after."""

    def __init__(self, solvers: Solvers, note: Callable[[str], None], strict_epsilon: bool) -> None:
        self._solvers, self._note, self._strict_epsilon = solvers, note, strict_epsilon
        self._exposed: set[str] = set()
        #: The sources that an exposed claimant has cited.
        self._suspects: set[str] = set()

    @property
    def faults(self) -> int:
        """How many sources a replay has contradicted."""
        return len(self._exposed)

    def holds(self, names: Iterable[str]) -> bool:
        """Whether no replay has contradicted any of these."""
        return not any(
            name.removesuffix(RESUMED) in self._exposed
            or (name.endswith(RESUMED) and RESUMED in self._exposed)
            for name in names
        )

    def overlooked_violation(self, names: Iterable[str]) -> None:
        """Say that a policy violates, though these ruled that out to within their tolerance."""
        self._note(f"A replay found a violation too slight for {', '.join(names)} to see.")

    def blame(self, names: Iterable[str], evidence: str) -> list[str]:
        """Expose the maker of a false claim, who is named first, and say so.

        The sources that it cites keep their standing, since it may have misused them; but not
        once a second claimant has fallen that cites them.
        Return the solvers that are excused, since --strict-epsilon told them to overlook it.
        """
        names = list(names)
        if any(name.endswith(RESUMED) for name in names):
            self._exposed.add(RESUMED)
            self._note(f"The resumed run is wrong: {evidence}. Its bounds were dropped.")
            return []
        solvers = [name for name in names if name in self._solvers.backends]
        if solvers and self._strict_epsilon:
            for name in solvers:
                self._note(
                    f"--strict-epsilon hid a scenario from {name}: {evidence}. That bound was "
                    "dropped."
                )
            return solvers
        if not names or names[0] in self._exposed:
            return []
        cited = {name for name in names[1:] if name not in (SAVED, UNCHECKED)}
        guilty = [names[0], *sorted(cited & self._suspects - self._exposed)]
        self._suspects |= cited
        for name in guilty:
            self._exposed.add(name)
            self._note(f"Solver fault in {name}: {evidence}. Its bounds were dropped.")
            self._solvers.distrust(name, "a replay contradicted it")
        return []
