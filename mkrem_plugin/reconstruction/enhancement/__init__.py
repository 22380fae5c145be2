"""MR guidance for an image that is already reconstructed."""
