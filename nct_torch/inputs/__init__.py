"""Conversion of users' tables, arrays and graphs into checked tensors."""
