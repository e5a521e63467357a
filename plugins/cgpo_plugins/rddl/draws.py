"""RDDL's distributions as draws of the noise providers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

from cgpo_framework import Domain, Expr, InputError, all_of, minimum, total, where
from cgpo_plugins.rddl.lifted import Binding, Lifted
from cgpo_plugins.rddl.matrices import Matrix, cholesky
from cgpo_plugins.rddl.source import bound_variables, children, error_at
from cgpo_plugins.rddl.summation import pairwise

#: RDDL's distributions: the noise provider, and the names of its parameters in RDDL's order.
_DISTRIBUTIONS = {
    "Bernoulli": "bernoulli p",
    "Uniform": "uniform low high",
    "Normal": "normal mean variance",
    "Exponential": "exponential scale",
    "Weibull": "weibull shape scale",
    "Gumbel": "gumbel mean scale",
    "Laplace": "laplace mean scale",
    "Cauchy": "cauchy mean scale",
    "Pareto": "pareto shape scale",
    "Gompertz": "gompertz shape scale",
    "Kumaraswamy": "kumaraswamy a b",
    "Geometric": "geometric p",
    "Poisson": "poisson rate",
    "Binomial": "binomial trials p",
    "NegativeBinomial": "negative_binomial successes p",
    "Gamma": "gamma shape scale",
    "Beta": "beta a b",
    "Student": "student df",
    "ChiSquare": "chi_square df",
}
#: The distributions of vectors, and how many `_` each of their arguments has.
_VECTORS = {
    "MultivariateNormal": (1, 2),
    "MultivariateStudent": (1, 2, 0),
    "Dirichlet": (1,),
    "Multinomial": (0, 1),
}
#: Probabilities may add up to 1 but for so much, as in pyRDDLGym.
_SLACK = 1e-5


class Grounding(Protocol):
    """What a draw needs of the expression around it, since its parameters are expressions too."""

    #: The fluents being grounded, innermost last.
    stack: list[str]

    def ground(self, node: Any, binding: Binding) -> Expr: ...
    def bindings(
        self, variables: Sequence[tuple[str, str]], binding: Binding
    ) -> Iterator[Binding]: ...
    def reference(self, name: str, terms: Sequence[Any], binding: Binding) -> Expr: ...
    def along(self, variable: str, binding: Binding) -> list[str]: ...


class Draws:
    def __init__(self, lifted: Lifted, domain: Domain, grounder: Grounding) -> None:
        self.model, self.domain, self.grounder = lifted.model, domain, grounder
        self._cache: dict[tuple[Any, ...], list[Expr]] = {}
        # An observation is a state of the same name, so its draws are primed as a state's are.
        bodies = {
            name + "'" * (name in lifted.model.observ_fluents): body
            for name, (_, body) in lifted.model.cpfs.items()
        }
        self._draw_names = _name_draws({**bodies, "reward": lifted.domain.reward})

    def _noise(self, node: Any, objects: Sequence[str], provider: str, **parameters: Any) -> Expr:
        """A draw is named after its fluent. Each binding in scope draws by itself."""
        if not self.grounder.stack:
            raise InputError(
                "a constraint or a termination cannot be random. Move the draw into a CPF."
            )
        return self.domain.noise(
            self._draw_names[id(node)], provider, objects=tuple(objects), **parameters
        )

    def scalar(self, node: Any, name: str, args: Sequence[Any], binding: Binding) -> Expr:
        if name in ("KronDelta", "DiracDelta"):
            return self.grounder.ground(args[0], binding)
        if name in _DISTRIBUTIONS:
            provider, *names = _DISTRIBUTIONS[name].split()
            values = {
                key: self.grounder.ground(arg, binding)
                for key, arg in zip(names, args, strict=True)
            }
            try:
                return self._noise(node, [*binding.values()], provider, **values)
            except InputError as error:
                raise error_at(name, f"{name}: {error}") from None
        if name.endswith("(p)"):
            chances = [
                self.grounder.ground(args[-1][0], inner)
                for inner in self.grounder.bindings(bound_variables(node), binding)
            ]
        elif name.endswith("Discrete"):
            chances = self._listed_chances(args[0][1], [case for _, case in args[1:]], binding)
        else:
            raise InputError(
                f"{name} cannot be bounded soundly, so it is not supported. Write it with scalar "
                "draws."
            )
        return self._noise(
            node,
            [*binding.values()],
            "categorical",
            probabilities=chances,
            normalise=name.startswith("Unnorm"),
        )

    def _listed_chances(self, kind: str, cases: Sequence[Any], binding: Binding) -> list[Expr]:
        labels = [label.removeprefix("@") for label, _ in cases]
        if sorted(labels) != sorted(self.model.type_to_objects.get(kind, ())):
            raise InputError(f"Discrete needs each value of the type {kind} exactly once.")
        given = {
            label: self.grounder.ground(body, binding)
            for label, (_, body) in zip(labels, cases, strict=True)
            if not isinstance(body, str)
        }
        return [
            given[each] if each in given else 1 - total(given.values())
            for each in self.model.type_to_objects[kind]
        ]

    def vector(
        self, node: Any, name: str, variables: Sequence[str], args: Sequence[Any], binding: Binding
    ) -> Expr:
        """One entry of a vector that is drawn as a whole, from a scalar draw for each object."""
        if len(args) != len(_VECTORS[name]) or len(variables) != 1:
            raise InputError(f"{name} takes one variable and {len(_VECTORS[name])} arguments.")
        names = self.grounder.along(variables[0], binding)
        others = [each for variable, each in binding.items() if variable != variables[0]]

        def array(reference: Any, axes: int, *fillers: str) -> Any:
            if len(fillers) < axes:
                return [array(reference, axes, *fillers, each) for each in names]
            fluent, terms = reference.args
            if list(terms or ()).count("_") != axes:
                raise error_at(fluent, f"{fluent} needs {axes} _ here.")
            if variables[0] in (terms or ()):
                raise error_at(fluent, f"{name}'s parameters cannot read {variables[0]}. Write _.")
            left = iter(fillers)
            filled = [f"@{next(left)}" if term == "_" else term for term in terms or ()]
            return self.grounder.reference(fluent, filled, binding)

        def draw(place: int, provider: str, **parameters: Expr) -> Expr:
            return self._noise(node, [*others, names[place]], provider, **parameters)

        key = id(node), *others
        if key not in self._cache:
            build: Any = {"Dirichlet": _dirichlet, "Multinomial": _multinomial}.get(name, _shifted)
            self._cache[key] = build(draw, *map(array, args, _VECTORS[name]))
        place: int = self.model.object_to_index[binding[variables[0]]]
        return self._cache[key][place]


def _shifted(
    draw: Callable[..., Expr], mean: list[Expr], covariance: Matrix, df: Expr | None = None
) -> list[Expr]:
    """mean + L z, where L L' is the covariance. As in pyRDDLGym, z's entries are independent."""
    places = range(len(mean))
    z = [draw(i, "normal") if df is None else draw(i, "student", df=df) for i in places]
    rows = zip(mean, cholesky(covariance), strict=True)
    return [centre + total(map(Expr.__mul__, row, z)) for centre, row in rows]


def _dirichlet(draw: Callable[..., Expr], shapes: list[Expr]) -> list[Expr]:
    sizes = [draw(place, "gamma", shape=shape) for place, shape in enumerate(shapes)]
    return [size / pairwise(sizes) for size in sizes]


def _multinomial(draw: Callable[..., Expr], trials: Expr, chances: list[Expr]) -> list[Expr]:
    """Each count is binomial in the trials that those before it have left."""
    if trials.kind is float:
        raise InputError("Multinomial needs a whole number of trials.")
    whole, counts = total(chances), []
    valid = all_of([*(x >= 0 for x in chances), whole >= 1 - _SLACK, whole <= 1 + _SLACK])
    if whole.op == "const" and not valid:
        raise InputError(
            f"The probabilities add up to {whole.value:g}. Make them add up to 1, with none "
            "below 0."
        )
    for place, chance in enumerate(chances[:-1]):
        rest = total(chances[place:])
        share = where(rest > 0, minimum(chance / rest, 1), 0)
        counts.append(draw(place, "binomial", trials=trials, p=share, requires=valid))
        trials = trials - counts[-1]
    return [*counts, trials]


def _name_draws(bodies: Mapping[str, Any]) -> dict[int, str]:
    """A fluent's first draw has its name; later ones in the text get #2, #3 and so on."""
    names = {}
    for name, body in bodies.items():
        stack, count = [body], 0
        while stack:
            node = stack.pop()
            head, rest = node._expr if isinstance(node._expr, tuple) else ("", ())
            if head in ("randomvar", "randomvector") and not rest[0].endswith("Delta"):
                count += 1
                names[id(node)] = str(name) + f"#{count}" * (count > 1)
            stack += reversed(list(children(node)))
    return names
