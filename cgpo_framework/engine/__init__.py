"""The inner problem, the outer problem, the loop around them and its results."""
