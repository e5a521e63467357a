"""The values of `--set`, checked against a domain's keyword arguments."""

import math
from collections.abc import Mapping
from typing import Any

from cgpo_framework.errors import InputError, unknown


def read_settings(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Check settings by name, and turn text into the type of each one's default."""
    settings = {}
    for name, value in given.items():
        if name not in defaults:
            raise unknown("setting", name, defaults)
        settings[name] = _like(name, defaults[name], value)
    return settings


def _like(name: str, default: Any, value: Any) -> Any:
    if isinstance(default, bool):
        if str(value).lower() not in ("true", "false", "1", "0"):
            raise InputError(f"The setting {name} needs true or false, not {value!r}.")
        return str(value).lower() in ("true", "1")
    if isinstance(default, str):
        return value
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        if not isinstance(default, int | float):
            return value
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"The setting {name} needs a finite number, not {value!r}.")
    return int(number) if number.is_integer() and not isinstance(default, float) else number
