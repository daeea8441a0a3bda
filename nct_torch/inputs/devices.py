"""Checks on where and how tensors are to be kept."""

import torch

from nct_torch.errors import InputError


def check_device(device: str | torch.device, dtype: torch.dtype) -> torch.device:
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise InputError(
            f"device={device!r} is not supported: sums need float64. Use 'cpu', 'cuda' or 'cuda:N'."
        )
    if chosen.type == "cuda" and (chosen.index or 0) >= (found := torch.cuda.device_count()):
        raise InputError(
            f"device={device!r} is not available: torch {torch.__version__} finds {found} CUDA "
            "devices. Use device='cpu', or install a CUDA build of torch on a machine with a GPU."
        )
    return chosen
