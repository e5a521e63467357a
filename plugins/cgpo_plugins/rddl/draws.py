"""RDDL's distributions as draws of the noise providers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

from cgpo_framework import Domain, Expr, InputError, total
from cgpo_plugins.rddl.functions import cholesky
from cgpo_plugins.rddl.lifted import Binding, Lifted, bound_variables
from cgpo_plugins.rddl.source import children, error_at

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
        bodies = {name: body for name, (_, body) in lifted.model.cpfs.items()}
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

    def multivariate_normal(
        self, node: Any, variables: Sequence[str], args: Sequence[Any], binding: Binding
    ) -> Expr:
        """mean + L z, where L L' is the covariance and z is standard."""
        names = self.grounder.along(variables[0], binding)
        others = [each for variable, each in binding.items() if variable != variables[0]]

        def entry(reference: Any, *fillers: str) -> Expr:
            name, terms = reference.args
            if list(terms or ()).count("_") != len(fillers):
                raise error_at(name, f"{name} needs {len(fillers)} _ here.")
            left = iter(fillers)
            return self.grounder.reference(
                name, [f"@{next(left)}" if term == "_" else term for term in terms], binding
            )

        key = id(node), *others
        if key not in self._cache:
            lower = cholesky([[entry(args[1], a, b) for b in names] for a in names])
            draws = [self._noise(node, [*others, each], "normal") for each in names]
            self._cache[key] = [
                entry(args[0], each) + total(map(Expr.__mul__, row, draws))
                for each, row in zip(names, lower, strict=True)
            ]
        place: int = self.model.object_to_index[binding[variables[0]]]
        return self._cache[key][place]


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
