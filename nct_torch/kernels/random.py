"""Counter-based random numbers, which are the same on every device and for every chunk size."""

import torch
from torch import Tensor


def hash_key(key: Tensor, counter: Tensor | int) -> Tensor:
    """Return a pseudo-random int64 that depends only on the key and the counter (SplitMix64)."""
    step = counter + 1 if isinstance(counter, Tensor) else key.new_full((), counter + 1)
    bits = key + step.long() * -0x61C8864680B583EB
    bits.bitwise_xor_((bits >> 30).bitwise_and_(2**34 - 1)).mul_(-0x40A7B892E31B1A47)
    bits.bitwise_xor_((bits >> 27).bitwise_and_(2**37 - 1)).mul_(-0x6B2FB644ECCEEE15)
    return bits.bitwise_xor_((bits >> 31).bitwise_and_(2**33 - 1))


def uniform(key: Tensor, counter: Tensor | int) -> Tensor:
    """Return uniform numbers in [0, 1) that depend only on the key and the counter."""
    return hash_key(key, counter).bitwise_and_(2**53 - 1).double().mul_(2.0**-53)


def seed_key(seed: int, device: torch.device) -> Tensor:
    """Turn a user's seed into a key for `hash_key` and `uniform`."""
    return hash_key(torch.tensor(int(seed) % 2**63, device=device), 0)
