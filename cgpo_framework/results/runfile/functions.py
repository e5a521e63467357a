"""Fitted functions as JSON data, and back."""

from typing import Any

from cgpo_framework.graph.fitted import FittedFunction
from cgpo_framework.graph.forests import Forest, Tree
from cgpo_framework.graph.networks import Layer, Network


def encode_function(function: FittedFunction) -> dict[str, Any]:
    """With all its weights."""
    return {"name": function.name, "labels": list(function.labels), **function.numbers()}


def decode_function(found: dict[str, Any]) -> FittedFunction:
    """The inverse of `encode_function`."""
    labels = tuple(x if isinstance(x, str) else float(x) for x in found["labels"])
    name = str(found["name"])
    if "layers" in found:
        return Network([Layer(*each) for each in found["layers"]], name=name, labels=labels)
    trees = [Tree(*each) for each in found["trees"]]
    return Forest(int(found["inputs"]), trees, name=name, labels=labels)
