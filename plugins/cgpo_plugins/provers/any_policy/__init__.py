"""Lower bounds on every policy, whatever its class. See docs/methods.md."""
