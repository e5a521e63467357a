"""Readers of networks and trees from elsewhere. Each imports its library only when it is asked."""

import os
from collections.abc import Callable
from typing import Any

from cgpo_framework import InputError, hookimpl
from cgpo_framework.plugin import FittedFunction

CGPO_API = 3


def _is_from(source: Any, package: str) -> bool:
    return any(kind.__module__.partition(".")[0] == package for kind in type(source).__mro__)


def _onnx(source: Any) -> FittedFunction | None:
    is_file = isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".onnx")
    if not (is_file or type(source).__name__ == "ModelProto"):
        return None
    try:
        from cgpo_plugins.functions.onnx_files import read_onnx
    except ModuleNotFoundError:
        raise InputError("ONNX needs an extra: pip install 'cgpo-framework[onnx]'.") from None
    return read_onnx(source)


def _scikit_learn(source: Any) -> FittedFunction | None:
    if not _is_from(source, "sklearn"):
        return None
    from cgpo_plugins.functions.scikit_learn import read_estimator

    return read_estimator(source)


@hookimpl
def cgpo_function_formats() -> dict[str, Callable[[Any], FittedFunction | None]]:
    return {"ONNX": _onnx, "scikit-learn": _scikit_learn}
