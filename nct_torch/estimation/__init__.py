"""Effects, estimators, scores, variances, intervals and checks of the data."""
