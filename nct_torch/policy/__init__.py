"""Choosing whom to treat within a budget, and measuring the value of that rule."""
