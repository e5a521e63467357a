"""The yardstick's fixed set of problems. Add to it, and never change a problem that is in it."""

import attrs

from tests.support.paths import EXAMPLES, MODELS

#: Seconds for each run, unless its flags give another limit.
SECONDS = 10


@attrs.frozen
class Case:
    name: str
    words: tuple
    policy: str
    objective: str
    flags: tuple = ()
    #: The least loss that is known in the class, from outside the project.
    known: float | None = None


def _model(file, *function):
    return (MODELS / f"{file}.py", *function)


def _example(file):
    return (EXAMPLES / f"{file}.py",)


_BASE_STOCK = "order = ?S - stock - order_1 - order_2"
_ITEMS = "order = 2*rate + ?z*sqrt(rate) - stock - order_1"
_PI = "u = ?kp*(1 - seen) + ?ki*integral"
_STORE = "order = ?k*coming - stock - order_1 - order_2"
_PLAN = "p1 = ?S[t] - stock; p2 = ?S[t] - 567 - stock; p3 = ?S[t] - 1134 - stock"
_CAPPED = "order = min(?S - stock - order_1, ?r)"
_WHOLE_SUPPORT = ("--p=1",)
_TEN = "--set=reservoirs=10", "--horizon=20"

CASES = [
    Case("serial", _model("serial"), "L", "mean", known=4_767),
    Case("fill rate", _model("fill_rate"), _BASE_STOCK, "mean", known=1_273),
    Case("cart-pole", _model("classic", "cart_pole"), "L", "mean", known=-200),
    Case("lake", _model("lake"), "TREE3-C", "mean", known=-0.5201),
    Case("many items", _model("many_items"), _ITEMS, "mean", known=105_215),
    Case("network", _model("network"), "TREE2-C", "mean", known=-402.3),
    Case("three states", _model("tiny", "three_states"), "a = ?a[s]", "mean", known=-9_756.63),
    Case("rounded level", _model("rounded_level"), "order = ?S - stock", "mean"),
    Case("lost sales", _example("lost_sales"), _CAPPED, "mean", ("--horizon=1000",), 4_406),
    Case("integrator", _example("integrator"), "L", "mean", known=15.03),
    Case("Reservoir 2, mean", ("Reservoir_ippc2023", "2"), "S", "mean", known=2_165),
    Case("Reservoir 5, mean", ("Reservoir_ippc2023", "5"), "S", "mean"),
    Case("PowerGen", ("PowerGen_Continuous", "0"), "Q", "mean"),
    Case("SysAdmin", ("SysAdmin_MDP_ippc2011", "1"), "PWS1-C", "mean"),
    Case("PI loop", _model("pi_loop"), _PI, "worst", ("--box=kp=0:10", "--box=ki=0:10"), 2.02),
    Case("store", _example("store"), _STORE, "worst", _WHOLE_SUPPORT, 4_044.4),
    Case("production", _example("production"), _PLAN, "worst", _WHOLE_SUPPORT, 44_272.8),
    Case("budget", _example("budget"), "order = ?S[t] - stock", "worst", _WHOLE_SUPPORT, 3_232.1),
    Case("battery", _example("battery"), "charge = ?c[t]", "worst", _WHOLE_SUPPORT, 6.297),
    Case("inventory", ("inventory",), "PWS2-C", "regret", known=31),
    Case("reservoir", ("reservoir",), "C", "regret", known=3_899.86),
    Case("vtol", ("vtol",), "Q", "regret", known=0),
    Case("ten reservoirs", ("reservoir",), "S", "regret", _TEN, 0),
    Case("Reservoir 2, regret", ("Reservoir_ippc2023", "2"), "S", "regret"),
    Case("HVAC, regret", ("HVAC", "0"), "S", "regret"),
    Case("integrator, regret", _example("integrator"), "L", "regret"),
    Case("pendulum, regret", ("Pendulum_gym", "0"), "C", "regret"),
]
