"""The `nct` command. These modules import torch and pandas only once a command runs."""
