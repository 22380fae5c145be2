"""Head motion."""
