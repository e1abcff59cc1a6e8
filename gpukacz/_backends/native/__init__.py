"""The compiled backends: one launcher, and what the CPU and CUDA each add to it."""
