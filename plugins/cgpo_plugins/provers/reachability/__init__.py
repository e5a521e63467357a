"""Proofs that go a step at a time, on sets that hold the states."""
