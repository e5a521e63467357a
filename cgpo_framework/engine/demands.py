"""What `verify` asks of a run beyond its options."""

import math
from collections.abc import Collection

import attrs

from cgpo_framework.engine.records import Lemma
from cgpo_framework.tolerances import ABSOLUTE_GAP


@attrs.frozen
class Demands:
    """The defaults are those of `solve` and `certify`."""

    #: The absolute gap that programs are solved to.
    precision: float = ABSOLUTE_GAP / 10
    #: Whether to leave provers and bounders out of upper bounds.
    solvers_only: bool = False
    #: Solvers to try last, because their work is what is being checked.
    last_resort: Collection[str] = ()
    #: A lower bound at which to be content, and an upper one.
    wanted_lower: float = math.inf
    wanted_upper: float = -math.inf
    #: Whether to bound every policy too, and at what bound to be content.
    bounds_any_policy: bool = True
    wanted_any_policy: float = math.inf
    #: A saved proof, whose evidence is checked before anything is searched for.
    saved_proof: tuple[Lemma, ...] = ()
