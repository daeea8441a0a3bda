"""Contrasts, scores, variances and diagnostics."""
