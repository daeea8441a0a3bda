"""Growing trees: binning covariates, choosing and testing splits, and storing the fitted nodes."""
