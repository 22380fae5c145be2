"""Chooses defaults, tunes, and assembles the pieces into one call."""
