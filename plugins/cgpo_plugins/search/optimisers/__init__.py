"""Optimisers of a policy's weights."""
