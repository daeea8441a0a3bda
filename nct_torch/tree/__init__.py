"""Bins, split statistics, criteria, the level-wise controller and the fitted structure."""
