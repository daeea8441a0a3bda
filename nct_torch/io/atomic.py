from nct_torch.io.writing import DRAFTS, make_folder, write_atomically  # noqa: F401  # TEMPORARY
