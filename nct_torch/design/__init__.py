"""Assignment designs, exposure mappings, and marginal and joint probabilities."""
