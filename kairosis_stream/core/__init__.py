"""One question's mathematics, in NumPy and Numba only."""
