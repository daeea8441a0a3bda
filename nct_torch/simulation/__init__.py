"""Simulated experiments, the measures of a simulation study, and sweeps over a grid of settings."""
