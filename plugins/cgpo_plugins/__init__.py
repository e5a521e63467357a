"""The bundled plugins. They load through entry points and use the public API alone."""
