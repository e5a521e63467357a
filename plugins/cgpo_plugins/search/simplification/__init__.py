"""Turning good weights into a readable rule."""
