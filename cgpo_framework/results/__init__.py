"""What a run returns: its record, its wording, and its file."""
