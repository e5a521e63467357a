"""The domain old-domain: keep a room near a temperature while the weather changes."""

from cgpo_framework import Domain, hookimpl


def build(target=20.0):
    """The keyword arguments are the settings of --set."""
    domain = Domain("old-domain", horizon=3)
    temperature = domain.state("temperature", (17, 22))
    heat = domain.action("heat", 0, 5)
    loss = domain.noise("loss", "uniform", low=0, high=2)
    after = domain.next(temperature, temperature + heat - loss)
    domain.reward(-abs(after - target))
    return domain


@hookimpl
def cgpo_domains():
    return {"old-domain": build}
