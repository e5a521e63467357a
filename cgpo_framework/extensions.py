"""Base classes for the contributions that are more than one function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol

import attrs

from cgpo_framework.errors import SolverError

if TYPE_CHECKING:
    from cgpo_framework.engine.episode_programs import EpisodePrograms
    from cgpo_framework.engine.records import Finding, Proof, SafeSteps, Scenario, Subject
    from cgpo_framework.engine.search import Search
    from cgpo_framework.graph.expr import Expr, Value
    from cgpo_framework.graph.intervals import Array, Interval
    from cgpo_framework.model.domain import Domain
    from cgpo_framework.model.simulator import Runner, Simulator
    from cgpo_framework.policy.policy import Policy
    from cgpo_framework.policy.shaping import Shape, ShapeRequest
    from cgpo_framework.program.program import Program, Solution, SolveOptions
    from cgpo_framework.results.comparison import Comparison
    from cgpo_framework.results.result import Result

#: The largest regret or cost in any scenario; the expected cost; or another statistic of the cost.
LossKind = Literal["regret", "worst", "mean", "statistic"]
#: What a task works on: better weights, a printable policy made from those, worse scenarios, a
#: policy's exact loss or measures, or a bound on a policy, on its class, or on every policy.
Product = Literal[
    "candidates",
    "policy",
    "scenarios",
    "exact loss",
    "measures",
    "upper bound",
    "lower bound",
    "any-policy bound",
]
#: A slice that is expected to take fewer seconds is quick. It runs at once, and calls no solver.
QUICK = 0.01
#: A restarted task gets this multiple of its last time, which wastes half as much again at most.
_RESTART_GROWTH = 3
#: Resamples for an interval. Its ends are then good to about a twentieth of its width.
_RESAMPLES = 1_000
#: A large sample gets fewer, so that they hold so many costs; but at least a fifth as many.
_RESAMPLED = 8_000_000


@attrs.frozen
class PolicyFamily:
    """The classes whose names match a regular expression: `build(rule, *groups)`."""

    pattern: str
    build: Callable[..., Value]


class Objective(ABC):
    """What a run minimises. An episode's cost is minus its return.

    A statistic of the costs needs only a `noun` and `of`. It is searched for and estimated on
    sampled episodes, and the worst cost is its upper bound.
    """

    #: For sentences and labels, as in "its mean cost is at most 5".
    noun: str = "loss"
    #: Which proofs apply. Provers take any kind but "statistic" at its word.
    kind: LossKind = "statistic"
    #: The default of `--p`. A statistic needs its rare events.
    p: float = 0.999999
    #: The fewest episodes that can tell a good policy from a poor one.
    episodes: int = 16

    @abstractmethod
    def of(self, costs: Array) -> Array:
        """The loss of equally likely episodes, which lie along the last axis.

        It must lie between their least cost and their greatest.
        """

    def interval(self, costs: Array) -> tuple[float, float]:
        """The 95 % confidence interval of the loss, from one sample. By default, a bootstrap's."""
        import numpy as np

        count = np.clip(_RESAMPLED // len(costs), _RESAMPLES // 5, _RESAMPLES)
        resampled = np.random.default_rng(0).choice(costs, (count, len(costs)))
        low, high = np.quantile(self.of(resampled), [0.025, 0.975])
        return float(low), float(high)


class SolverBackend(ABC):
    """A thin adapter from `Program` to one solver. Import the solver inside the methods."""

    #: The `Program.features` that it can take.
    features: frozenset[str] = frozenset({"integer"})
    #: Whether `--solver open` may use it.
    open_source: bool = True
    #: Among backends that can take a program, the highest goes first. Bundled: 10 to 30.
    priority: int = 0
    #: The tolerances that its bounds rest on, for the result to name.
    tolerances: Mapping[str, float] = {}

    @abstractmethod
    def version(self) -> str:
        """The solver's version. Raise `SolverError` if it is missing or has no licence."""

    @abstractmethod
    def solve(self, program: Program, options: SolveOptions) -> Solution:
        """Maximise. A limit is not an error; a failure raises `SolverError`."""

    def refusal(self, program: Program) -> str | None:
        """Why it cannot take this program although it has the features, such as its size."""
        return None

    def notice(self) -> str | None:
        """Anything to tell the user once, when a run first uses this solver."""
        return None

    def write(self, program: Program, path: str) -> None:
        """Save the program in the solver's own format that the file's suffix names."""
        raise SolverError("This solver has no file format. Choose another with --solver.")


class Bounder(ABC):
    """Encloses expressions over boxes."""

    #: Among bounders, a higher number means tighter and slower. Bundled: 10 and 20.
    strength: int = 0

    @abstractmethod
    def compile(self, roots: Sequence[Expr]) -> Callable[[Mapping[Expr, Interval]], list[Interval]]:
        """A function from a (low, high) pair per variable to one per root.

        The ends are numbers or arrays that broadcast, so one call bounds many boxes.
        """


class SimulatorBackend(ABC):
    """Runs episodes faster than the reference simulator. It only steers searches: every scenario
    that a result rests on is replayed by the reference."""

    #: The highest that works is used. Bundled: 10.
    priority: int = 0
    #: Roughly what its first use costs, such as imports.
    start_seconds: float = 0.0

    def compile_seconds(self, simulator: Simulator) -> float:
        """Roughly what `compile` takes. Estimate it from sizes, so that a seed fixes the run."""
        return 0.0

    @abstractmethod
    def compile(self, simulator: Simulator) -> Runner:
        """A function like `simulator.run`, from its `problem`, `step` and `parameters`.

        Of the paths, it need record only `states`, `actions` and `alive`. Its results must not
        depend on the number of threads. Between calls, the process may fork.
        """


class Task(ABC):
    """A search, refutation or proof, which the scheduler runs a slice at a time."""

    gives: Product = "upper bound"
    #: Whether there is one such task for each policy that may be returned, or one for the run.
    is_per_policy: bool = True
    #: The claims on its policy that it waits for, such as "legality".
    needs: Collection[str] = ()
    #: Whether it proves by solvers alone, as `--method paper` and the first try of `verify` do.
    is_plain: bool = False
    #: Whether its bounds hold for all steps where `problem.is_endless`. If not, none counts there.
    heeds_no_end: bool = False
    #: Its name in the hook, which the run fills in.
    name: str = ""
    #: Why it gives no "any-policy bound", once it knows. `--verbose` shows that.
    obstacle: str = ""
    #: The policy that it works on, if it `is_per_policy`.
    policy: Policy

    def __init__(self, search: Search) -> None:
        self.search = search

    @abstractmethod
    def next_seconds(self) -> float | None:
        """Roughly what the next slice takes, by counting; None if it has nothing to do now."""

    @abstractmethod
    def run(self, seconds: float) -> Iterable[Finding]:
        """Do one slice, and yield what it finds. Stop early once `seconds` have passed."""


class RestartedTask(Task):
    """A task that cannot pause, such as a solver's program.

    It is done after one attempt, unless the clock cuts that short. It then starts again later,
    with more time.
    """

    _last: tuple[object, float | None] | None = None

    @abstractmethod
    def first_seconds(self) -> float | None:
        """Roughly what an attempt takes if all goes well; None if the task does not apply."""

    @abstractmethod
    def attempt(self, seconds: float) -> Iterable[Finding]:
        """Try from scratch. Test deadlines with `clock.is_past`, which notes the cut."""

    def situation(self) -> object:
        """What an attempt builds on. When that changes, the task is tried anew."""
        return None

    def next_seconds(self) -> float | None:
        if self._last is None or self._last[0] != self.situation():
            return self.first_seconds()
        return self._last[1]

    def run(self, seconds: float) -> Iterator[Finding]:
        clock, situation = self.search.clock, self.situation()
        cuts, self._last = clock.cuts, (situation, None)
        yield from self.attempt(seconds)
        if clock.cuts > cuts or clock.is_late():
            self._last = situation, max(_RESTART_GROWTH * seconds, QUICK)


class Prover:
    """A proof technique for one run. Override any of its methods; each becomes a task."""

    #: Higher goes first.
    priority: int = 0
    #: A slow one first gets its `seconds` after the others have had theirs.
    is_slow: bool = False
    #: The values of `search.loss_kind` under which `bound_policy`, `bound_regret`, `bound_class`
    #: and `choose_programs` speak of that loss. Under any other, they are not called.
    objectives: Collection[str] = ("regret",)
    #: Whether `bound_policy` and `bound_class` keep to `problem.assumptions`. If not, they are not
    #: called where there are any. An upper bound that overlooks them is only looser.
    heeds_assumptions: bool = False
    #: Whether those two weigh each of `problem.drawn_starts` by its law. If not, they are not
    #: called for the mean where there are any.
    heeds_drawn_starts: bool = False
    #: Whether its bounds hold for all steps where `problem.is_endless`. If not, none counts there.
    heeds_no_end: bool = False

    def __init__(self, search: Search) -> None:
        self.search = search

    def bound_policy(self, policy: Policy) -> Proof | None:
        """Settle a policy's loss and legality, or return None if the technique does not fit."""
        return None

    def policy_seconds(self, policy: Policy) -> float:
        """Roughly what `bound_policy` would take, by counting. A slow one is called sparingly."""
        return 0.0

    def bound_loss(self, policy: Policy, seconds: float) -> Proof | None:
        """Prove that a policy never violates, and bound minus its return in every scenario.

        Spend at most `seconds` on slow work; at 0, call no solver. Return None if legality stays
        open, or if there is nothing to add.
        """
        return None

    def bound_plans(self, seconds: float) -> Proof | None:
        """Bound the return of every legal plan in every scenario, with `seconds` as above."""
        return None

    def bound_regret(self, policy: Policy, seconds: float) -> Proof | None:
        """Bound the regret of a policy that is known to be legal, within `seconds`.

        Under any other objective, bound its worst cost. That needs "worst" among `objectives`.
        """
        return None

    def enclose_states(
        self, policy: Policy
    ) -> tuple[Sequence[Mapping[Expr, tuple[float, float]]], tuple[str, ...]] | None:
        """For each step, ranges that hold a legal policy's states; and what they rest on.

        The episode's programs take their big-Ms from these. Do no slow work here.
        """
        return None

    def safe_steps(self, policy: Policy) -> SafeSteps | None:
        """How far it has got with a policy that it has not proven legal. Do no slow work here."""
        return None

    def check(
        self, about: Subject, policy: Policy, evidence: Mapping[str, Any], seconds: float
    ) -> Proof | None:
        """Prove a bound on one subject, such as the "plans", from a `Proof`'s evidence.

        It comes from a file, so take nothing in it on trust. Return None if it does not hold up.
        """
        return None

    def choose_programs(self, programs: EpisodePrograms) -> Iterator[None]:
        """For a legal policy, pick programs that may spare the inner one. Yield after each."""
        return iter(())

    def bound_class(self, target: float, effort: int) -> Array | None:
        """Work towards proving that no policy of the class has a loss below `target`.

        Report progress through `search.raise_lower_bound`. Return weights that may do better,
        or None. Work should grow in step with `effort`, and not depend on the clock.
        """
        return None


class SearchStrategy(ABC):
    """Drives one run through the methods of `Search`."""

    #: Whether `Search.certify` may use all tasks, and not only the plain ones.
    shortcuts: bool = True
    #: The kinds of objective that it can minimise. A run under any other is refused.
    objectives: Collection[str] = ("regret",)

    def __init__(self, search: Search) -> None:
        self.search = search

    @abstractmethod
    def iterations(self) -> Iterator[str]:
        """Do the work, yielding a word or two after each iteration. Return if nothing is left."""

    def refute(self, policy: Policy) -> None:  # noqa: B027 (optional)
        """Add scenarios in which a policy does badly to `search.pool`, without a proof."""


class ShapeSearch(ABC):
    """Finds the shapes of rules where no class is given. No bound rests on its work."""

    #: The highest is used. Bundled: 10.
    priority: int = 0

    def __init__(self, request: ShapeRequest, workers: Workers) -> None:
        self.request, self.workers = request, workers

    @abstractmethod
    def improve(self, work: float, seconds: float, hard: Sequence[Scenario]) -> Sequence[Shape]:
        """Search on, and return the best rule of each size so far, smallest first.

        Do about so many seconds of counted `work`, so that a seed fixes the result, but stop after
        `seconds`. The `hard` scenarios are those that attacks on earlier rules have found.
        """

    @abstractmethod
    def finish(self, seconds: float, hard: Sequence[Scenario]) -> Sequence[Shape]:
        """Return those that are worth their size, with their numbers rounded, within `seconds`."""


class Workers(Protocol):
    """The processes that a search may use: on this machine, or on a cluster."""

    count: int

    def map(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
        """The function's result for each job. All three must be fit for pickling."""


class OneProcess:
    """The `Workers` where there are no others."""

    count = 1

    def map(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
        """The function's result for each job."""
        return [function(each) for each in jobs]


class ProblemFormat(ABC):
    """Reads the words of PROBLEM on the command line."""

    @abstractmethod
    def accepts(self, words: Sequence[str]) -> bool:
        """Whether these words are meant for this format. Keep it quick."""

    @abstractmethod
    def load(self, words: Sequence[str], settings: Mapping[str, Any]) -> Domain:
        """Read the problem, with the user's `--set` values. Raise `InputError` if it is bad."""

    def names(self) -> Sequence[str]:
        """Names to suggest when nothing accepts what the user typed."""
        return ()


class Reporter(ABC):
    """Draws results."""

    @abstractmethod
    def figures(self, result: Result) -> dict[str, Any]:
        """Matplotlib figures by name."""

    @abstractmethod
    def page(self, result: Result) -> str:
        """A self-contained HTML page about one run."""

    @abstractmethod
    def comparison_page(self, comparison: Comparison) -> str:
        """A self-contained HTML page about a `Comparison`."""
