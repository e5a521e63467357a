"""Cuts on the cost to go, for affine dynamics and convex costs."""
