"""Exact mean and worst costs on finite problems, over just the states that are reached."""
