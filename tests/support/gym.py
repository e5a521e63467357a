"""pyRDDLGym's own simulator, fed with our draws."""

import warnings

import numpy as np
import pyRDDLGym
from pyRDDLGym.core.simulator import RDDLSimulator
from scipy import stats

from cgpo_plugins.rddl.source import children


def make_env(paths, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pyRDDLGym.RDDLEnv(
            *[str(path) for path in paths], *[None] * (len(paths) == 1), **options
        )


class _Quantiles:
    """Stands in for a NumPy generator: each distribution is the quantile of given shares."""

    shares = None

    def uniform(self, low=0.0, high=1.0, size=None):
        return low + (high - low) * self.shares

    def random(self, size):
        return self.shares[..., None]

    def normal(self, loc, scale):
        return loc + scale * stats.norm.ppf(self.shares)

    def weibull(self, a):
        return stats.weibull_min.ppf(self.shares, a)

    def poisson(self, lam):
        return stats.poisson.ppf(self.shares, lam).astype(int)


class Twin(RDDLSimulator):
    """Draws from one uniform number per expression and binding, and records what it drew."""

    def __init__(self, model, seed):
        super().__init__(model, rng=_Quantiles())
        self.source = np.random.default_rng(seed)
        self.drawn = []

    def _sample_random(self, expr, subs):
        if expr.etype[1] in ("KronDelta", "DiracDelta"):
            return super()._sample_random(expr, subs)
        kinds = [kind for _, kind in self.traced.cached_objects_in_scope(expr)]
        self.rng.shares = shares = np.asarray(self.source.random(self.rddl.object_counts(kinds)))
        outcome = np.broadcast_to(super()._sample_random(expr, subs), shares.shape)
        self.drawn.append(
            (
                self.places[id(expr)],
                list(self.rddl.ground_types(kinds)),
                shares.ravel(),
                outcome.ravel(),
            )
        )
        return outcome

    def number_draws(self):
        """Each draw's fluent, and its rank among that fluent's draws in the text."""
        self.places = {}
        for name, body in [
            *((name, cpf[1]) for name, cpf in self.rddl.cpfs.items()),
            ("reward", self.rddl.reward),
        ]:
            stack, count = [body], 0
            name += "'" * (name in self.rddl.observ_fluents)
            while stack:
                node = stack.pop()
                if node.etype[0] == "randomvar" and node.etype[1] not in (
                    "KronDelta",
                    "DiracDelta",
                ):
                    count += 1
                    self.places[id(node)] = name + f"#{count}" * (count > 1)
                stack += reversed(list(children(node)))
        return self
