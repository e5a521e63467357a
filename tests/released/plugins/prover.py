"""The prover old-prover: a class's lower bound by trying every point of a small integer box."""

import itertools
import math

import numpy as np

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Prover


class Enumeration(Prover):
    def bound_class(self, target, effort):
        parameters = self.search.template.parameters
        if any(each.kind is float for each in parameters):
            return None
        axes = [range(int(each.low), int(each.high) + 1) for each in parameters]
        if math.prod(map(len, axes)) > 1000 * min(effort, 50):
            return None
        weights = np.array(list(itertools.product(*axes)), dtype=float)
        regrets = self.search.regrets(weights).max(axis=1)
        self.search.raise_lower_bound(regrets.min(), "old-prover")
        return weights[regrets.argmin()] if regrets.min() < target else None


@hookimpl
def cgpo_provers():
    return {"old-prover": Enumeration}
