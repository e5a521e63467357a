"""Bringing the document of an earlier release up to the present format."""

from collections.abc import Callable

from cgpo_framework.results.runfile.problems import Json

FORMAT_VERSION = 3


def _from_1(document: Json) -> Json:
    """Those runs minimised regret, returned the smallest bound, and simulated on one core."""
    policy = document["policy"]
    template = policy["template"] and {
        **policy["template"],
        "quotas": [],
        "keeps_legal_actions": True,
    }
    return {
        **document,
        "policy": {**policy, "template": template},
        "options": {**document["options"], "objective": "regret", "prefer": "bound", "threads": 1},
        "objective": "regret",
        "loss": {"noun": "regret", "kind": "regret"},
        "witnessed": document["witnessed_regret"],
        "estimate": None,
        "violation_details": "",
        "dead_end": None,
        "iterations": [
            {**each, "witnessed": each.get("regret")} for each in document["iterations"]
        ],
        "returns": None,
        "alternatives": [],
        "simulator": "numpy",
        "proof": [],
    }


def _from_2(document: Json) -> Json:
    """Give the fields that version 3 added the values that those runs had."""
    policy, unchecked = document["policy"], {"upper_bound_unchecked": False}  # nobody kept track
    template = policy["template"] and {"keeps_legal_actions": False, **policy["template"]}
    return {
        **unchecked,
        "lower_bound_unchecked": False,
        "seconds_by_task": {},
        **document,
        **{x: document[x] and {**document[x], "undrawn": []} for x in ("estimate", "returns")},
        "alternatives": [{**unchecked, **each} for each in document["alternatives"]],
        "policy": {**policy, "template": template},
    }


#: A file of any version may lack these.
_OPTIONAL: Json = {
    "any_policy_bound": None,
    "any_policy_bound_by": None,
    "any_policy_proof": None,
    "any_policy_obstacles": {},
    "ladder": [],
    "measures": {},
    "baseline": None,
    "safe_through": None,
    "open_constraints": [],
    "proven_ranges": [],
}
_MIGRATIONS: dict[int, Callable[[Json], Json]] = {1: _from_1, 2: _from_2}


def migrate(document: Json) -> Json:
    """The document in the present format."""
    for version in range(document["format_version"], FORMAT_VERSION):
        document = _MIGRATIONS[version](document)
    return {**_OPTIONAL, **document}
