"""What a rule may know, reduced to a problem whose rules read states and nothing else.

A draw that is made before the action becomes a hidden state. It starts at a draw from its law, and
then takes the next step's draw, or keeps its value if it is drawn only once. An observation is then
a function of the states. So a prover meets an ordinary MDP, and one that lets a policy see all its
states gives it more knowledge than it has, and never less.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import attrs

from cgpo_framework.errors import InputError
from cgpo_framework.graph.expr import Expr
from cgpo_framework.graph.traversal import conjuncts, enclose, inputs, rebuild, substitute, walk
from cgpo_framework.graph.variables import Variable, box, exprs
from cgpo_framework.model.problem import Constraint, Draw, Problem

#: Begins the name of a state that holds a draw.
HOLDER = "base of "
_CONSTRAINTS = "preconditions", "invariants", "assumptions"


def holder(draw: Draw) -> Draw:
    """The hidden state that holds a base draw from before the action."""
    named = Variable.declared_as("state", HOLDER + (draw.group or draw.name), int, draw.objects)
    return attrs.evolve(draw, role="state", name=named.name, group=named.group)


def upcoming(state: Variable) -> Variable:
    """In a memory's update, it stands for the state's reading at the next step."""
    return Variable("upcoming", f"next {state.name}", state.kind, state.low, state.high)


def roots_of(problem: Problem) -> list[Expr]:
    """All the expressions of a step."""
    roots = [problem.reward, problem.terminal, *problem.transitions, *problem.noise_values]
    roots += [
        x
        for each in problem.measures
        for x in (each.value, each.per, each.at_start)
        if x is not None
    ]
    roots += problem.columns.values()
    return [*roots, *(each.holds for kind in _CONSTRAINTS for each in getattr(problem, kind))]


def changed(problem: Problem, change: Callable[[Sequence[Expr]], Sequence[Expr]]) -> Problem:
    """The problem with one change made to the list of those."""
    found = iter(change(roots_of(problem)))
    return attrs.evolve(
        problem,
        reward=next(found),
        terminal=next(found),
        transitions=tuple(next(found) for _ in problem.transitions),
        noise_values=tuple(next(found) for _ in problem.draws),
        measures=tuple(
            attrs.evolve(
                x,
                value=next(found),
                per=None if x.per is None else next(found),
                at_start=next(found),
            )
            for x in problem.measures
        ),
        columns={name: next(found) for name in problem.columns},
        **{
            key: tuple(Constraint(each.label, next(found)) for each in getattr(problem, key))
            for key in _CONSTRAINTS
        },  # type: ignore[arg-type]
    )


def with_early_draws(problem: Problem, once: Sequence[Expr]) -> Problem:
    """With a state for each draw that an observation reads. Those in `once` are made no more."""
    read = set(inputs(*(each.value for each in problem.observations)))
    held = {each.expr: holder(each) for each in problem.draws if each.expr in read}
    if not held:
        return problem
    renamed = {node: state.expr for node, state in held.items()}
    problem, values = changed(problem, lambda x: substitute(x, renamed)), problem.observed_values
    place = len(problem.states) - (problem.clock is not None)  # the clock stays last
    moves = tuple(state.expr if node in set(once) else node for node, state in held.items())
    kept = [i for i, each in enumerate(problem.draws) if each.expr not in set(once)]
    return attrs.evolve(
        problem,
        states=(*problem.states[:place], *held.values(), *problem.states[place:]),
        transitions=(*problem.transitions[:place], *moves, *problem.transitions[place:]),
        draws=tuple(problem.draws[i] for i in kept),
        noise_values=tuple(problem.noise_values[i] for i in kept),
        hidden=(*problem.hidden, *(each.name for each in held.values())),
        observations=tuple(
            attrs.evolve(each, value=value)
            for each, value in zip(
                problem.observations, substitute(list(values.values()), renamed), strict=True
            )
        ),
    )


def check_drawn_starts(problem: Problem) -> None:
    """An invariant cuts the start set, but must not drop outcomes of a draw in silence."""
    drawn = set(exprs(problem.drawn_starts))
    for each in problem.invariants if drawn else ():
        for part in (x for x in conjuncts(each.holds) if not drawn.isdisjoint(inputs(x))):
            if not enclose(walk([part]), box(problem.states))[part][0]:
                raise InputError(
                    f"The {each.label} reads a draw that is made before the first action, and may "
                    "be broken at the start, whatever is done. Narrow the start or the draw, or "
                    "give the invariant a probability."
                )


def with_hidden_lags(problem: Problem, derived: Sequence[str]) -> Problem:
    """Hide the sums and delays of draws that belong to a hidden plant or to a budget on its noise.

    They would tell the hidden states. Any other such memory is the record of a reading.
    """
    plant = problem.behind([x.expr for x in problem.states if x.name in problem.hidden])
    budgets, hidden = problem.behind([problem.assumed]) if plant else set(), set(problem.hidden)
    draws = {each.expr: {each.expr} for each in problem.draws}
    for state, new in zip(problem.states, problem.transitions, strict=True):
        if plant and state.name in derived:  # each is declared after those that it reads
            draws[state.expr] = own = {x for node in inputs(new) for x in draws.get(node, ())}
            is_part = state.expr in plant or (state.expr in budgets and not plant.isdisjoint(own))
            follows = any(x.value[1] in hidden.difference(problem.hidden) for x in inputs(new))
            hidden.update([state.name] * bool(own and (is_part or follows)))
    added = (x.name for x in problem.states if x.name in hidden.difference(problem.hidden))
    return attrs.evolve(problem, hidden=(*problem.hidden, *added))


def written_out(problem: Problem) -> Problem:
    """With each observation's value in place of its name. Preconditions keep both forms."""
    if not problem.observations:
        return problem
    found = changed(problem, problem.observed)
    pairs = zip(problem.preconditions, found.preconditions, strict=True)
    return attrs.evolve(
        found, preconditions=tuple(Constraint(x.label, new.holds, x.holds) for x, new in pairs)
    )


def with_updates(
    problem: Problem, memories: Mapping[str, str], candidates: Sequence[str]
) -> Problem:
    """With the updates of the memories, and of those `candidates` that a controller can work out.

    `memories` has each one's place in the model, for the error if it needs more than a rule knows.
    """
    names = {*memories, *candidates}.difference(problem.hidden)
    while True:
        moves = {
            x: new
            for x, new in zip(problem.states, problem.transitions, strict=True)
            if x.name in names
        }
        known = _in_readings(problem, list(moves.values()), names) if moves else {}
        lost = [state for state, new in moves.items() if new not in known]
        if not lost:
            return attrs.evolve(problem, memories={x.name: known[new] for x, new in moves.items()})
        if all(each.name in memories for each in lost):
            raise InputError(
                memories[lost[0].name] + _leak(problem, lost[0], moves[lost[0]], known)
            )
        # What cannot be worked out is a reading, which may be just what another one needs.
        names -= {each.name for each in lost}.difference(memories)


def _in_readings(problem: Problem, roots: Sequence[Expr], kept: set[str]) -> dict[Expr, Expr]:
    """The nodes that follow from readings, actions and the next readings, in terms of those."""
    known = {node: node for node in exprs([*problem.readable, *problem.actions])}
    visible, pairs = set(known), zip(problem.states, problem.transitions, strict=True)
    later = {new: upcoming(x).expr for x, new in pairs if x.expr in visible and x.name not in kept}
    seen = {value: node for node, value in problem.observed_values.items() if node in visible}
    for node in walk(roots, known):
        if node.op != "var" and all(arg in known for arg in node.args):
            rebuild([node], known)
        elif node in seen or node in later:
            known[node] = seen[node] if node in seen else later[node]
    return known


def _leak(problem: Problem, state: Variable, move: Expr, known: Mapping[Expr, Expr]) -> str:
    named = *problem.states, *problem.draws, *(x.variable for x in problem.observations)
    read = [x for x in named[::-1] if x.expr in set(walk([move], known))]
    return (
        f"The memory {state.label} reads {read[0].label}, which no rule may know. "
        f"{problem.about_readable} To let the controller learn a value after the step, keep it "
        "with delay(); to show it before the action, use observe()."
    )


def about_hidden_preconditions(problem: Problem) -> Iterator[str]:
    """A note for each precondition that rules must keep without help."""
    hidden = {x.expr: x for x in problem.named_states if x.name in problem.hidden}
    for each in problem.preconditions if hidden else ():
        read = inputs(each.as_read)
        names = [hidden[node].label for node in read if node in hidden]
        if names and each.label.startswith("precondition"):
            yield (
                f"The {each.label} reads the hidden {names[0]}, so it is not built into the rules. "
                "A rule must keep it by what it may read."
            )
