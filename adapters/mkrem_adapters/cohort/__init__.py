"""Many subjects from one sheet, on Dask."""
