"""Sparse block-diagonal adjacency, dependent pairs and network features."""
