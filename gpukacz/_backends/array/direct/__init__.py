"""The direct route in array code; kernels/direct has the same files in C++, and explains them."""
