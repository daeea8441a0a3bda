"""Simulated experiments, their evaluation against the truth, sweeps and power analysis."""
