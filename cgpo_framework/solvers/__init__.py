"""Supervising the backends: choosing one, running it apart, and checking its answer."""
