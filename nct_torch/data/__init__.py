"""Users' arrays and frames into a checked `Experiment`; batches of experiments."""
