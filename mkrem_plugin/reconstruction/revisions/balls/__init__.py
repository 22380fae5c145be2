"""The PET-only component of revision 1, which is made of balls."""
