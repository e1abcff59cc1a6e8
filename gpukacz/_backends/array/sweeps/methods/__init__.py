"""One file for each header in kernels/sweeps/methods, which gives the formulas."""
