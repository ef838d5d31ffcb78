"""Layer, RMS, group, instance and L2 norms, and any standardization by a mean and a deviation."""
