"""A record as JSON, and back, across format versions."""
