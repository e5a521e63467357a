"""Optimistic dynamic programming over cells, a part of the problem at a time."""
