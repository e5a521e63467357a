"""Small problems whose answers can be worked out by hand."""

from cgpo_framework import Domain, where


def imitate(target, starts, low=-50, high=50, kind=float, action_kind=None):
    """One step. The best action is target(*states), and regret is the distance from it."""
    domain = Domain("imitate", horizon=1)
    states = [domain.state(name, ends, kind=kind) for name, ends in starts.items()]
    action = domain.action("a", low, high, kind=action_kind or kind)
    for state in states:
        domain.next(state, state)
    domain.reward(-abs(action - target(*states)))
    return domain


def drain(noise=True, kind=float):
    """Releasing pays, but never more than the level."""
    domain = Domain("drain", horizon=3)
    level, release = (
        domain.state("level", (4, 10), kind=kind),
        domain.action("release", 0, 10, kind=kind),
    )
    rain = domain.noise("rain", "bernoulli", p=0.5) if noise else 0
    domain.next(level, level - release + rain)
    domain.precondition(release <= level, "release <= level")
    domain.reward(release)
    return domain


def mixed(names=("heat", "units", "alarm", "gear", "temp", "count", "open", "mode")):
    """Every kind of state and action."""
    domain = Domain(names[0], horizon=1)
    heat, units = domain.action(names[0], -2.5, 7), domain.action(names[1], -3, 4, kind=int)
    alarm, gear = (
        domain.action(names[2], kind=bool),
        domain.action(names[3], kind=["low", "mid", "top"]),
    )
    temp, count = domain.state(names[4], (0, 4)), domain.state(names[5], (0, 3), kind=int)
    door, mode = (
        domain.state(names[6], (False, True), kind=bool),
        domain.state(names[7], ("eco", "max"), kind=["eco", "day", "max"]),
    )
    for state in (temp, count, door, mode):
        domain.next(state, state)
    domain.reward(
        -abs(heat - temp)
        - abs(units - 3 + count)
        - (alarm ^ door)
        - (gear != where(mode == 1, 2, 0))
    )
    return domain


def pumps(count=3, horizon=3):
    """Pumps break at random, and only one can be mended in a step."""
    domain = Domain("pumps", horizon=horizon, max_active=1)
    for name in (f"p{number}" for number in range(1, count + 1)):
        broken = domain.state("broken", (False, True), kind=bool, objects=[name])
        mend = domain.action("mend", kind=bool, default=False, objects=[name])
        fails = domain.noise("fails", "bernoulli", p=0.2, objects=[name])
        domain.reward(-5 * domain.next(broken, ~mend & (broken | fails)) - mend)
    return domain


def tank_with_cap():
    """The best release is always below the level, so the precondition's clip is idle."""
    domain = Domain("tank", horizon=1)
    level, release = domain.state("level", (4, 10)), domain.action("release", 0, 10)
    domain.precondition(release <= level)
    domain.reward(-abs(domain.next(level, level - release) - 2))
    return domain
