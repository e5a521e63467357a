"""Expressions, and the ways to walk, evaluate, bound and print them."""
