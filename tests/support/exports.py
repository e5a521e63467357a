"""Each runnable export, as a function from a state to an action."""

import ctypes
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
from pyRDDLGym.core.compiler.tracer import RDDLObjectsTracer

import cgpo_framework as cgpo
from tests.support.gym import make_env

_C_TYPES = {float: ctypes.c_double, int: ctypes.c_long, bool: ctypes.c_int}


def in_python(result):
    names = {}
    exec(cgpo.export(result, "python"), names)
    return names["policy"]


def controller_in_python(result):
    """`reset` and `step`."""
    names = {}
    exec(cgpo.export(result, "python"), names)
    controller = names["Controller"]()
    return controller.reset, controller.step


def _compiled(result, folder):
    cgpo.export(result, "c", Path(folder, "policy.c"))
    command = ["cc", "-std=c99", "-O1", "-shared", "-fPIC", "policy.c", "-o", "policy.so", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    return ctypes.CDLL(str(Path(folder, "policy.so")))


def _by_name(function, states, actions):
    def struct(variables):
        fields = [(each.name, _C_TYPES[each.kind]) for each in variables]
        return type("Struct", (ctypes.Structure,), {"_fields_": fields})

    def act(state):
        numbers = (
            s.values.index(state[s.name]) if s.values else s.kind(state[s.name]) for s in states
        )
        out = struct(actions)()
        function(ctypes.byref(struct(states)(*numbers)), ctypes.byref(out))
        found = {a: a.kind(getattr(out, a.name)) for a in actions}
        return {a.name: a.values[value] if a.values else value for a, value in found.items()}

    return act


def in_c(result, folder):
    states = [each for each in result.problem.readable if each.name not in result.problem.series]
    return _by_name(_compiled(result, folder).cgpo_policy, states, result.problem.actions)


def controller_in_c(result, folder):
    """`reset` and `step`."""
    library, memory = _compiled(result, folder), (ctypes.c_double * 1_000)()
    readings, actions = result.policy.controller.readings, result.problem.actions
    step = _by_name(partial(library.cgpo_step, memory), readings, actions)
    return partial(library.cgpo_reset, memory), step


def in_pyrddlgym(text, block, folder):
    """The block, traced by pyRDDLGym's compiler, as a function of the state."""
    Path(folder, "all.rddl").write_text(text + block)
    env = make_env([Path(folder, "all.rddl")])
    simulator, model = env.sampler, env.model
    RDDLObjectsTracer(model).trace_policy(simulator.traced)

    def act(state):
        subs = {**simulator.subs}
        for name, value in state.items():
            subs[name] = np.asarray(model.object_to_index.get(value, value))[()]
        found = {}
        for name, (_, body) in model.policy.cpfs.items():
            with np.errstate(all="ignore"):
                value = simulator._sample(body, subs)
            if name in model.policy.derived_fluents:
                kind = {"real": float, "int": int, "bool": bool}[model.policy.variable_ranges[name]]
                assert np.can_cast(np.asarray(value).dtype, kind)
                subs[name] = np.asarray(value, kind)[()]
                continue
            assert np.can_cast(np.asarray(value).dtype, np.asarray(subs[name]).dtype)
            names = model.type_to_objects.get(model.variable_ranges[name])
            found[name] = names[value] if names else np.asarray(value).tolist()
        return found

    return act
