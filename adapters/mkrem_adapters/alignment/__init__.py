"""Resampling, registration, and the check of a guide."""
