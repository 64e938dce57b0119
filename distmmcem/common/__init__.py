"""What every layer may use: array types, the Numba and BLAS settings, checks of options, and progress."""
