"""Fitting and prediction of the network causal forest."""
