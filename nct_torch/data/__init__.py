"""The `Experiment` and `Batch` classes, and the samples that analyses take from them."""
