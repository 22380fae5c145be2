"""The Brain Imaging Data Structure: sidecars, and the layout of a data set."""
