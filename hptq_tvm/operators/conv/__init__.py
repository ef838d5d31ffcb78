"""Dense, grouped, depthwise and transposed convolution, and matrix products with a constant."""
