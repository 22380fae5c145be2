"""The projectors' Numba loops and vector intrinsics."""
