"""What makes a policy a pyRDDLGym `BaseAgent`, without importing pyRDDLGym for every run."""

import importlib
import sys
from collections.abc import Mapping
from typing import Any

_HOME = "pyRDDLGym.core.policy"


class Agent:
    """pyRDDLGym's agent interface. `isinstance` agrees once pyRDDLGym has been imported."""

    use_tensor_obs = False

    def __init__(self) -> None:
        if _HOME in sys.modules:
            sys.modules[_HOME].BaseAgent.register(Agent)

    def __call__(self, state: Mapping[str, Any]) -> dict[str, Any]:
        raise NotImplementedError

    def sample_action(self, state: Mapping[str, Any]) -> dict[str, Any]:
        """The action for a state, with pyRDDLGym's keys."""
        return self(state)

    def reset(self) -> None:
        """Start a new episode."""

    def evaluate(self, env: Any, *args: Any, **kwargs: Any) -> dict[str, float]:
        """pyRDDLGym's own evaluation on one of its environments."""
        base = importlib.import_module(_HOME).BaseAgent
        methods = {name: staticmethod(getattr(self, name)) for name in ("sample_action", "reset")}
        adapter = type("Adapter", (base,), methods)
        return adapter().evaluate(env, *args, **kwargs)  # type: ignore[no-any-return]
