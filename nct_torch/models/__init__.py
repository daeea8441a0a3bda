"""The public estimators. They check their options and call the other subpackages to compute."""
