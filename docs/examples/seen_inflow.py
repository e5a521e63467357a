"""Three weeks of hydro and thermal power, where each week's inflow is seen before deciding.

After the first tutorial of SDDP.jl. The least mean cost is 8,333.33.
"""

from cgpo_framework import Domain, minimum


def seen_inflow():
    domain = Domain("seen_inflow", horizon=3)
    water, turbine = domain.state("water", 200), domain.action("turbine", 0, 150)
    inflow = domain.noise(
        "inflow", "categorical", probabilities=[1 / 3] * 3, values=[0, 50, 100], seen=True
    )
    domain.precondition(turbine <= water + inflow, "only water that is there")
    domain.next(water, minimum(water + inflow - turbine, 200))
    domain.reward(-domain.series("fuel", [50.0, 100.0, 150.0]) * (150 - turbine))
    return domain
