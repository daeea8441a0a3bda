"""`python -m nct_torch`, the form of the command that `torchrun -m` can start."""

from nct_torch.cli.main import main

main()
