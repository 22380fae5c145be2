"""Counts, factors and background: the Poisson likelihood, in subsets."""
