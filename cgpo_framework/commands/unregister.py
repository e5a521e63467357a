"""`unregister`: undo `register`."""

from cgpo_framework.registry import registry


def unregister(name: str) -> None:
    """Remove a plugin that `register` added."""
    registry().unregister(name)
