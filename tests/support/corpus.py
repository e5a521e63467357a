"""The problems of the installed rddlrepository."""

import re

from cgpo_plugins.rddl import repository

#: Ranges for the actions that their files leave unbounded.
ACTION_RANGES = {
    "Zombies_arcade": {"x_move": (-1, 1), "y_move": (-1, 1)},
    "HVAC_ippc2023": {"fan-in": (0.05, 10), "heat-input": (0, 30)},
    "SupplyChain_or": {"ship": (0, 20)},
    "Workforce_rddlsim": {"train": (0, 10)},
    "TrafficBLX_ComplexPhases": {"set-phase": (0, 8)},
}


def _first_instances(is_partly_observed):
    found = []
    for name, folder in repository.problems().items():
        text = re.sub(r"//.*", "", (folder / "domain.rddl").read_text(errors="replace"))
        if ("observ-fluent" in text) == is_partly_observed:
            found.append((name, repository.instances(name)[0]))
    return found


def fully_observed():
    """Each problem's name with its first, smallest instance."""
    return _first_instances(False)


def partly_observed():
    """The same for the POMDPs."""
    return _first_instances(True)


def action_flags(name):
    ranges = ACTION_RANGES.get(name, {})
    return [f"--action={action}={low}:{high}" for action, (low, high) in ranges.items()]
