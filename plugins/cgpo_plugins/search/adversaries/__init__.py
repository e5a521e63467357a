"""Searches for bad scenarios and good plans."""
