"""The objective old-objective: a quantile of the cost, which most episodes stay below."""

import numpy as np

from cgpo_framework import InputError, hookimpl
from cgpo_framework.plugin import Objective

CGPO_API = 2


class Quantile(Objective):
    episodes = 100

    def __init__(self, share=0.9):
        """`--objective old-objective=0.95` calls Quantile(0.95)."""
        if not 0 < share < 1:
            raise InputError(
                f"old-objective takes a share between 0 and 1, such as 0.9; got {share:g}."
            )
        self.share, self.noun = share, f"{share:g} quantile of the cost"

    def of(self, costs):
        return np.quantile(costs, self.share, axis=-1)


@hookimpl
def cgpo_objectives():
    return {"old-objective": Quantile}
