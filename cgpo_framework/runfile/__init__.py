"""Run files: plain JSON that holds a whole result. See docs/run-files.md."""
