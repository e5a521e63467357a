"""Sizes past which input is refused at once instead of exhausting time or memory."""

from cgpo_framework.errors import InputError

HORIZON = 10_000
VARIABLES = 2_000_000
PARAMETERS = 20_000
#: Every step of an episode goes through all of them.
HOLES_IN_TABLE = 1_000
#: Where a quota by scores allows several actions, each is compared with every other.
RANKED = 300
#: Of one state and action in `Domain.from_arrays`. Every step compares its draw with each.
SUCCESSORS = 1_000
#: Of a network, or the nodes of a forest. Every simulated step goes through them.
WEIGHTS = 500_000
RULE_LENGTH = 1_000_000
UNROLLED_NODES = 20_000_000
FILE_BYTES = 200_000_000
#: Of a table's file; and the cells of a history, all of which a run file holds.
TABLE_BYTES, HISTORY = 100_000_000, 5_000_000
#: A result keeps as many scenarios as hold this many numbers, so that it is quick to save.
SAVED_NUMBERS = 400_000
RUNS = 10_000
EPISODES = 10_000_000


def at_most(what: str, value: float, limit: int, cure: str) -> None:
    """Refuse a size that is over its limit."""
    if value > limit:
        shown = f"{int(value):,}" if value < 1e18 else "over 1e18"
        raise InputError(f"{what} is {shown}, and the limit is {limit:,}. {cure}")
