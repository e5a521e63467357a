"""Building preconditions into rules, so that a search need not find its way around them.

Legality is still proven for each policy, so this need not be complete. But a class's lower bound
speaks of the rules as built here, so actions that are legal must stay exactly as they were asked.
Limits that take only logic, counting or a comparison do so by themselves. All others round, and so
they apply only where the preconditions themselves reject what was asked.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import attrs

from cgpo_framework.graph.expr import FALSE, TRUE, ZERO, Expr
from cgpo_framework.graph.functions import all_of, ceil, floor, maximum, minimum, total, where
from cgpo_framework.graph.traversal import conjuncts, inputs, prune, substitute, typed
from cgpo_framework.graph.variables import box, exprs
from cgpo_framework.model.problem import Problem
from cgpo_framework.model.simulator import to_action
from cgpo_framework.policy.constraint_forms import LinearTest, actions_in, demands, directions
from cgpo_framework.policy.quotas import Quota, departs, within_quotas
from cgpo_framework.policy.rounding import rounding_scale
from cgpo_framework.policy.rules import check_length

#: Up to so many actions, each one's limit reads the final values of those before it. With more,
#: it reads what they asked for, since the final values' text doubles with each.
_FEW = 3
#: The distance to keep from a limit where rounding could cross it, as a share of the values.
_MARGIN = 1e-12


def legalise(problem: Problem, rules: Sequence[Expr]) -> list[Expr]:
    """A plan's actions, wrapped so that they keep the preconditions, whatever those read."""
    return within_quotas(problem, *legal_parts(problem.fully_observed, rules))


def legal_parts(
    problem: Problem, rules: Sequence[Expr], given: Sequence[Quota] = ()
) -> tuple[list[Expr], list[Quota]]:
    """The same for rules, as far as they may read the preconditions, with the quotas kept apart.

    Those that are `given` are a part of what is asked.
    """
    builder = _Builder(problem, rules)
    quotas = builder.keep_all()
    built = builder.unless_legal(rules)
    if not given:
        return built, quotas
    # A quota can go last only if no limit would count the actions that it takes back.
    listed = [index for each in given for index in each.actions]
    is_apart = len(listed) == len(set(listed)) and all(
        len(actions_in(x)) == 1 for x in builder.kept
    )
    counts = [attrs.evolve(each, scores=()) for each in given]
    asking = {
        i
        for i, pair in enumerate(zip(problem.actions, built, strict=True))
        if departs(*pair) is not FALSE
    }
    needed = [Quota(tuple(i for i in each.actions if i in asking), each.most) for each in quotas]
    if (is_apart or not builder.kept) and set(_without_implied([*counts, *needed])) <= set(counts):
        return built, list(dict.fromkeys(given))
    limited = within_quotas(problem, rules, given)
    if any(each.scores for each in given):
        check_length(
            limited,
            "Let the quota with scores list all the actions that the problem's limits count.",
        )
    return legal_parts(problem, limited)


def is_delicate(problem: Problem) -> bool:
    """Whether a limit rounds, or an exactly-one shares actions with another precondition."""
    builder = _Builder(problem, [each.expr for each in problem.actions])
    builder.keep_all()
    return bool(builder.rounded or builder.contested)


def in_each_case(rule: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """The rule with a change made to the value of each case."""
    if rule.op != "where":
        return change(rule)
    return where(
        rule.args[0], in_each_case(rule.args[1], change), in_each_case(rule.args[2], change)
    )


def _is_on_one_boolean(test: Expr) -> bool:
    return [action.kind for action in actions_in(test)] == [bool]


def _inequalities(test: Expr) -> Iterator[Expr]:
    if test.op == "eq":
        yield from (test.args[0] <= test.args[1], test.args[1] <= test.args[0])
    else:
        yield test


def _as_quota(problem: Problem, test: Expr) -> Quota | None:
    """The quota that a test is, if it only counts actions that are false by default."""
    form = LinearTest.of(test)
    if form is None or len(weights := set(form.coefficients.values())) != 1:
        return None
    room, weight = form.right - form.left, weights.pop()
    places = [i for i, action in enumerate(problem.actions) if action.expr in form.coefficients]
    whole = all(each.op == "const" and each.value % 1 == 0 for each in (room, weight))
    if not whole or weight.value < 0 or any(problem.actions[i].default for i in places):
        return None
    return Quota(tuple(places), max(0, int((room.value - (form.op == "lt")) // weight.value)))


def _without_implied(quotas: Sequence[Quota]) -> list[Quota]:
    distinct = [each for each in dict.fromkeys(quotas) if each.most < len(each.actions)]
    sets = {each: set(each.actions) for each in distinct}
    return [
        each
        for each in distinct
        if not any(
            o is not each and o.most <= each.most and sets[o] >= sets[each] for o in distinct
        )
    ]


class _Builder:
    """The rules so far, and each action's least and greatest legal value in terms of the state."""

    def __init__(self, problem: Problem, rules: Sequence[Expr]) -> None:
        self.problem, self.rules = problem, list(rules)
        self.place = {action.expr: index for index, action in enumerate(problem.actions)}
        self.ends = {
            each.expr: [typed(each.kind, each.low), typed(each.kind, each.high)]
            for each in problem.actions
        }
        #: The conditions that have been built into the rules, quotas apart.
        self.kept: list[Expr] = []
        #: The actions whose limits may be off by a last digit.
        self.rounded: set[Expr] = set()
        #: The exactly-ones that share an action with another condition on several Booleans.
        self.contested: set[Expr] = set()

    def keep_all(self) -> list[Quota]:
        """Build in every precondition that can be, and return those that are quotas."""
        problem = self.problem
        known = set(exprs([*problem.readable, *problem.actions]))
        parts = [
            (guard, test)
            for constraint in problem.preconditions
            for whole in conjuncts(constraint.as_read)
            if actions_in(whole) and known.issuperset(inputs(whole))
            for guard, test in ([(TRUE, whole)] if _is_on_one_boolean(whole) else demands(whole))
            if actions_in(test)
        ]
        switches = []
        for guard, test in sorted(parts, key=lambda part: len(actions_in(part[1])) > 1):
            if _is_on_one_boolean(test):
                self.keep_boolean(~guard | test)
            elif all(action.kind is bool for action in actions_in(test)):
                switches += [(guard, side) for side in _inequalities(test)]
            elif (form := LinearTest.of(test)) is not None and form.coefficients:
                self.keep_linear(guard, test, form)
        return self._keep_switches(list(dict.fromkeys(switches)))

    def _keep_switches(self, switches: Sequence[tuple[Expr, Expr]]) -> list[Quota]:
        """The same for the guarded tests on several Booleans."""
        problem = self.problem
        counts = {test: _as_quota(problem, test) for guard, test in switches if guard is TRUE}
        quotas = [each for each in counts.values() if each is not None]
        if problem.max_active is not None:
            quotas.append(Quota(tuple(range(len(problem.actions))), problem.max_active))
        quotas = _without_implied(quotas)
        others = [(guard, test) for guard, test in switches if counts.get(test) is None]
        readers = Counter(index for each in quotas for index in each.actions)
        readers.update(self.place[action] for _, test in others for action in actions_in(test))
        for guard, test in others:
            if all(signs == {1} for signs in self.directions(test).values()):
                mirror = counts.get(test.args[1] <= test.args[0]) if test.op == "le" else None
                is_one = mirror is not None and mirror.most == 1
                # Only this test and one quota may see an action that is set to be taken back.
                if is_one and any(readers[self.place[each]] > 2 for each in actions_in(test)):
                    self.contested.add(test)
                self.switch_on(~guard | test, is_one and test not in self.contested)
        asked = list(self.rules)
        for guard, test in others:
            self.switch_off(~guard | test, asked)
        return quotas

    def unless_legal(self, asked: Sequence[Expr]) -> list[Expr]:
        """The rules, with rounded limits only where the asked actions break a condition.

        Actions that conditions tie together are limited together, or not at all.
        """
        rules, left = list(self.rules), set(self.rounded)
        reads = {each: set(actions_in(each)) for each in self.kept} if left else {}
        while left:
            tied, size = {left.pop()}, 0
            while size < (size := len(tied)):
                tied.update(*(each for each in reads.values() if not tied.isdisjoint(each)))
            conditions = all_of(each for each in reads if reads[each] <= tied)
            (holds,) = substitute([conditions], {each: self.value(each, asked) for each in tied})
            for index in map(self.place.__getitem__, tied):
                rules[index] = where(holds, asked[index], rules[index])
            left -= tied
        return rules

    def value(self, action: Expr, rules: Sequence[Expr] | None = None) -> Expr:
        index = self.place[action]
        return to_action(self.problem.actions[index], (rules or self.rules)[index])

    def directions(self, test: Expr) -> dict[Expr, set[int]]:
        return directions(test, box(self.problem.actions) | self.problem.rule_ranges)

    def keep_boolean(self, condition: Expr) -> None:
        self.kept.append(condition)
        for action in actions_in(condition):
            may, may_not = (substitute([condition], {action: x})[0] for x in (TRUE, FALSE))
            self.rules[self.place[action]] = (self.value(action) & may) | ~may_not
            self.ends[action] = [self.ends[action][0] | ~may_not, self.ends[action][1] & may]

    def switch_on(self, condition: Expr, always: bool) -> None:
        """Set the last Booleans that may be set: where too few ask for it, or else `always`.

        The latter is simpler, and does the same where a quota of one lets an earlier one go first.
        """
        actions = sorted(actions_in(condition), key=self.place.__getitem__)
        values = {action: self.ends[action][1] for action in actions}
        for action in actions:
            (without,) = substitute([condition], {**values, action: FALSE})
            own, forced = self.value(action), ~without & self.ends[action][1]
            values[action] = (forced if forced.op == "const" else FALSE) if always else own
            self.rules[self.place[action]] = own | forced

    def switch_off(self, condition: Expr, asked: Sequence[Expr]) -> None:
        """Leave out each Boolean that would break the condition, given those before it."""
        self.kept.append(condition)
        signs = self.directions(condition)
        actions = sorted(signs, key=self.place.__getitem__)
        values = {a: FALSE if signs[a] == {-1} else self.value(a, asked) for a in actions}
        for action in (each for each in actions if -1 in signs[each]):
            (fits,) = substitute([condition], {**values, action: TRUE})
            values[action] = self.value(action, asked)
            self.rules[self.place[action]] = self.value(action) & (fits | self.ends[action][0])

    def keep_linear(self, guard: Expr, test: Expr, form: LinearTest) -> None:
        """Limit the actions in turn, each so that those after it can still keep the test."""
        self.kept.append(~guard | test)
        whole = all(node.kind is not float for node in test.args)
        sides = [side for side in test.args if actions_in(side)]
        alone = len(sides) == 1 and sides[0] in form.coefficients
        if whole or (alone and (form.op != "lt" or sides[0].kind is not float)):
            self._limit_all(guard, form, 0.0)
            return
        self.rounded.update(form.coefficients)

        def miss(scale: float, spared: int) -> float:
            """A last digit breaks a precondition too, so see whether rounding can cross it."""
            trial = _Builder(self.problem, [each.expr for each in self.problem.actions])
            trial.ends = {action: list(ends) for action, ends in self.ends.items()}
            trial._limit_all(guard, form, scale, spared)
            chosen = {action: trial.value(action) for action in actions_in(test)}
            return rounding_scale(self.problem, guard, *substitute([test], chosen))

        scale = miss(0.0, 0)
        self._limit_all(guard, form, scale, int(bool(scale) and not miss(scale, 1)))

    def _limit_all(self, guard: Expr, form: LinearTest, scale: float, spared: int = 0) -> None:
        """`scale` is the size of the compared values if rounding must be allowed for, else 0.

        The first `spared` actions may go right up to the limit even so.
        """
        rank = {bool: 0, int: 1, float: 2}  # the finest action goes last, and takes up the rest
        actions = sorted(form.coefficients, key=lambda a: (rank[a.kind], self.place[a]))
        equal, margin = form.op == "eq", 0.0
        if scale and not equal:
            margin = 10.0 ** math.ceil(math.log10(scale * _MARGIN))
        if scale and equal:
            # Multiples of the total's last digit add up exactly, and `x + total - total` is one.
            whole = abs(form.right - form.left) if form.left is not ZERO else form.right
            for index in (self.place[each] for each in actions[:-1] if each.kind is float):
                self.rules[index] = in_each_case(self.rules[index], lambda x: x + whole - whole)
        asked = list(self.rules)
        for turn, action in enumerate(actions):
            weight, later = form.coefficients[action], actions[turn + 1 :]
            rules = self.rules if len(actions) <= _FEW or (equal and not later) else asked
            used = [form.coefficients[each] * self.value(each, rules) for each in actions[:turn]]
            index = self.place[action]
            rule = self.rules[index]
            if equal and not later:
                solved = self._solved(form, used, weight, 0.0)
                rule = where(weight == 0, rule, solved > 0.5 if action.kind is bool else solved)
            else:
                for side in (1, -1) if equal else (1,):
                    rest = [self._least(each, side * form.coefficients[each]) for each in later]
                    spent = [*used, *(each * side for each in rest)]
                    bound = self._solved(form, spent, weight, margin * (turn >= spared))
                    rule = self._limited(action, rule, side * weight, bound, form.op == "lt")
                    if len(actions) == 1 and guard is TRUE and weight.op == "const":
                        upper = weight.value > 0
                        extreme = minimum if upper else maximum
                        if action.kind is float:
                            self.ends[action][upper] = extreme(self.ends[action][upper], bound)
            self.rules[index] = where(guard, rule, self.rules[index])

    def _least(self, action: Expr, weight: Expr) -> Expr:
        low, high = (weight * end for end in self.ends[action])
        return where(weight >= 0, low, high)

    def _solved(
        self, form: LinearTest, others: Sequence[Expr], weight: Expr, margin: float
    ) -> Expr:
        """The value of one action at which the test is tight, written as people would."""
        if weight.op == "const" and weight.value < 0:
            return (total([form.left, *others]) - form.right + margin) / -weight
        room = form.right - total([form.left, *others]) - margin
        return where(weight == 0, ZERO, room / weight)

    def _limited(self, action: Expr, rule: Expr, weight: Expr, bound: Expr, strict: bool) -> Expr:
        """The rule, cut off at the bound from above if the weight is positive, else from below."""
        if action.kind is bool:
            rule = to_action(self.problem.actions[self.place[action]], rule)
            return where(weight > 0, rule & (bound >= 1), rule | ((weight < 0) & (bound > 0)))
        high, low = bound, bound
        if action.kind is int:
            high, low = (
                (ceil(bound) - 1, floor(bound) + 1) if strict else (floor(bound), ceil(bound))
            )
        signs = [weight > 0, weight < 0]
        positive, negative = (
            signs if weight.op == "const" else prune(signs, self.problem.rule_ranges)
        )
        return in_each_case(
            rule,
            lambda value: where(
                positive, minimum(value, high), where(negative, maximum(value, low), value)
            ),
        )
