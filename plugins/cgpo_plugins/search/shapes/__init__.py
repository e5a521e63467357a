"""The search over the shapes of rules: symbolic regression by local edits, with racing."""
