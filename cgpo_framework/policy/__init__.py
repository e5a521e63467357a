"""Policies: the rule language, classes of rules, preconditions built into them, and printing."""
