"""Exact answers where states, actions and noise are finite."""
