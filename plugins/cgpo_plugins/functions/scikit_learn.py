"""Fitted trees, forests and multi-layer perceptrons of scikit-learn."""

from typing import Any

import attrs
import numpy as np
from sklearn import ensemble, neural_network, preprocessing, tree
from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline

from cgpo_framework import InputError
from cgpo_framework.plugin import Array, FittedFunction, Forest, Layer, Network, Tree, check_size

_TREES = tree.DecisionTreeRegressor, tree.DecisionTreeClassifier
_FORESTS = (
    ensemble.RandomForestRegressor,
    ensemble.RandomForestClassifier,
    ensemble.ExtraTreesRegressor,
    ensemble.ExtraTreesClassifier,
)
_NETWORKS = neural_network.MLPRegressor, neural_network.MLPClassifier


def read_estimator(model: Any) -> FittedFunction:
    name = type(model).__name__
    if isinstance(model, Pipeline):
        found = read_estimator(model[-1])
        if len(model) > 1 and not isinstance(found, Network):
            raise InputError("A Pipeline may only scale the inputs of an MLP. Give the tree alone.")
        scalings = [_scaling(step) for _, step in model.steps[:-1] if step != "passthrough"]
        return (
            attrs.evolve(found, layers=[*scalings, *found.layers])
            if isinstance(found, Network)
            else found
        )
    if not isinstance(model, _TREES + _FORESTS + _NETWORKS):
        raise InputError(
            f"A {name} cannot be read. Give a tree, a random forest, extra trees or an MLP."
        )
    if not any(hasattr(model, each) for each in ("tree_", "estimators_", "coefs_")):
        raise InputError(f"The {name} is not fitted. Call its fit() first.")
    if isinstance(model, _NETWORKS):
        return _network(model)
    trees = getattr(model, "estimators_", [model])
    check_size(sum(each.tree_.node_count for each in trees))
    return Forest(int(model.n_features_in_), [_tree(each) for each in trees], labels=_labels(model))


def _labels(model: Any) -> tuple[float | str, ...]:
    if not is_classifier(model):
        return ()
    is_binary = getattr(model, "out_activation_", "") == "logistic"
    if model.n_outputs_ > 1 and (is_binary or not isinstance(model, _NETWORKS)):
        raise InputError("A classifier may have only one target. Fit one for each action.")
    return tuple(x if isinstance(x, str) else float(x) for x in model.classes_.tolist())


def _scaling(step: Any) -> Layer:
    is_clipped = getattr(step, "clip", False)
    if is_clipped or not isinstance(
        step, preprocessing.StandardScaler | preprocessing.MinMaxScaler
    ):
        raise InputError(
            f"The Pipeline has a {type(step).__name__}. Use a StandardScaler, or a MinMaxScaler "
            "that does not clip; or write that step in the rule."
        )
    if not hasattr(step, "n_features_in_"):
        raise InputError(f"The {type(step).__name__} is not fitted. Call the Pipeline's fit().")
    ones = np.ones(step.n_features_in_)
    if isinstance(step, preprocessing.MinMaxScaler):
        return Layer(np.diag(step.scale_), step.min_)
    factors = ones / (step.scale_ if step.with_std else 1)
    return Layer(np.diag(factors), -factors * (step.mean_ if step.with_mean else 0))


def _network(model: Any) -> Network:
    """A classifier's scores are those before the softmax. Of two classes, the first has 0."""
    labels, hidden = _labels(model), model.activation.replace("logistic", "sigmoid")
    if not labels and model.out_activation_ != "identity":
        raise InputError(f"The MLP ends in {model.out_activation_}. Fit it to the squared error.")
    layers = [Layer(*pair, hidden) for pair in zip(model.coefs_, model.intercepts_, strict=True)]
    weights, biases = layers[-1].weights, layers[-1].biases
    if len(labels) == 2:
        weights, biases = np.hstack([0 * weights, weights]), [0, *biases]
    return Network([*layers[:-1], Layer(weights, biases)], labels=labels)


def _tree(model: Any) -> Tree:
    nodes = model.tree_
    outputs = nodes.value[:, :, 0]
    if is_classifier(model):
        outputs = nodes.value[:, 0] / nodes.value[:, 0].sum(axis=1, keepdims=True)
    children = np.stack([nodes.children_left, nodes.children_right], axis=1)
    return Tree(children, nodes.feature, _in_double(nodes.threshold), outputs)


def _in_double(thresholds: Array) -> Array:
    """The largest numbers that keep to them once rounded to single precision, as its inputs are."""
    thresholds = np.clip(thresholds, -3e38, 3e38)  # a test for missing values has an infinite one
    below = thresholds.astype(np.float32)
    below = np.where(below > thresholds, np.nextafter(below, np.float32(-np.inf)), below)
    middle = (below.astype(float) + np.nextafter(below, np.float32(np.inf)).astype(float)) / 2
    return np.where(middle.astype(np.float32) <= thresholds, middle, np.nextafter(middle, -np.inf))
