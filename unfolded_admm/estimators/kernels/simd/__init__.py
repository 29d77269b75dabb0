"""What kernels are written in: vectors of 16 numbers, and tensors that are read as such."""
