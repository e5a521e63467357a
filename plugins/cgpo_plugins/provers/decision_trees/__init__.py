"""The best decision tree on a small finite problem, with a proof."""
