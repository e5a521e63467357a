"""Sizes past which RDDL is refused. Each is above anything in rddlrepository."""

FILE_BYTES = 16_000_000
NESTING = 1_000
GROUND_FLUENTS = 2_000_000
GROUND_TERMS = 1e9
