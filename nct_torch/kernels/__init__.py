"""Low-level tensor operations. They take and return tensors, and know nothing of the method."""
