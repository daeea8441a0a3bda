"""Low-level tensor operations. Nothing here depends on the statistical method."""
