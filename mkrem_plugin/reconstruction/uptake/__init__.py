"""The default method: one model of the uptake, and its fit to the counts."""
