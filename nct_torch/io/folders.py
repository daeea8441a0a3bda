from nct_torch.io.writing import replace_files  # noqa: F401  # TEMPORARY
