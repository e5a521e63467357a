"""A proof's evidence as a run file gives it back: whole, or as someone has edited it."""

import json


def reread(evidence):
    return json.loads(json.dumps(evidence, allow_nan=False))


def edited(value, rng):
    """The same shape with other numbers and flags, and now and then an entry fewer."""
    if isinstance(value, dict):
        return {key: edited(each, rng) for key, each in value.items()}
    if isinstance(value, list):
        is_cut = len(value) > 2 and isinstance(value[0], dict) and rng.random() < 0.2
        return [edited(each, rng) for each in value[: len(value) - is_cut]]
    if isinstance(value, bool):
        return value or bool(rng.integers(2))
    if isinstance(value, int):
        return int(rng.choice([value, value, 1, 40]))
    if isinstance(value, float):
        return value * float(rng.choice([1, 1, 0.999, 0.5, 0, -1]))
    return value


def checked(prover, about, policy, proof, rng, seconds):
    """What `check` makes of a proof's evidence, and of an edited copy."""
    if proof is None or not proof.evidence:
        return None, None
    saved = reread(proof.evidence)
    return [prover.check(about, policy, each, seconds) for each in (saved, edited(saved, rng))]
