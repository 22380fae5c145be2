"""MR-guided PET reconstruction: arrays in, arrays out."""
