"""Reading data files, writing results, and saving and loading fitted models."""
