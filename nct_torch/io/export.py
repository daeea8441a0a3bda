from nct_torch.io.writing import as_csv, as_json, csv_file  # noqa: F401  # TEMPORARY
