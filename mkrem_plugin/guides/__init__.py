"""A guide's contrast, noise, features and tissue classes."""
