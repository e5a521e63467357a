"""Solver-neutral mixed-integer programs, and the lowering of expressions to them."""
