"""Sizes past which RDDL is refused. docs/rddl.md compares them with rddlrepository's."""

FILE_BYTES = 16_000_000
NESTING = 1_000
GROUND_FLUENTS = 2_000_000
#: Counting those that a non-fluent may rule out, as most are in a large sparse problem.
GROUND_TERMS = 1e9
#: Counting only the others. So many take up to half a minute.
SURE_TERMS = 2e6
#: The rows of a matrix that varies. Its inverse has 2**n cofactors.
MATRIX = 8
#: The ground non-fluents that rules can read by name. Each is kept in every run file.
CONSTANTS = 2_000
