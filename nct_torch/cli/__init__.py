"""Arguments in, results out. Nothing here imports torch or pandas until a command runs."""
