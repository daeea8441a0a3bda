"""Numbers that tell the data of a fit from other data. A saved fit holds nothing else of them."""

import zlib

import torch
from torch import Tensor

from nct_torch.data.sample import Sample
from nct_torch.design.sampled import declared
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import arange_like, offsets, take

VERSION = 2
_ONE = 0x3F800000  # the bits of 1 in float32
_ODD = 0x2545F4914F6CDD1D  # multiplying by an odd number loses no bit


def _bits(values: Tensor) -> Tensor:
    return values.view(torch.int64 if values.dtype == torch.float64 else torch.int32)


def checksums(sample: Sample) -> Tensor:
    """(replicates,) the sum over units of a hash of all that is known of each.

    So the order of the rows does not matter, but which unit has which value does.
    """
    study, network = sample.study, sample.study.network
    # Rounding to float32 hides the last digits, which depend on how the work was cut up.
    by_type = hash_key(_bits(sample.probabilities.log_probability.exp().float()).long(), 0)
    by_type = hash_key(by_type, arange_like(sample.cells, by_type)).sum(1)
    fixed = take(
        by_type + zlib.crc32(type(declared(study.law)).__name__.encode()),
        sample.probabilities.unit_type,
    )
    first_cluster = study.replicate_bounds[:-1].repeat_interleave(study.replicate_bounds.diff())
    place = arange_like(network.clusters, fixed) - first_cluster
    fixed += take(hash_key(place, 1), network.cluster)
    columns = [
        network.in_degree,
        sample.for_population("eligible").counted,
        *map(_bits, study.covariates),
    ]
    if study.survey_weight is not None:  # weights of 1, as in a stack, are no weights
        columns.append(_bits(study.survey_weight.float()) - _ONE)
    for number, column in enumerate(columns):
        fixed.add_(column, alpha=pow(_ODD, number + 2, 2**63))
    if study.takeup is not None:
        fixed.add_(study.takeup.long(), alpha=pow(_ODD, 2**20, 2**63))
    if study.analysed is not None:
        fixed.add_(~study.analysed, alpha=pow(_ODD, 2**20 + 1, 2**63))

    drawn = _bits(sample.all_outcomes.nan_to_num()).long().add_(sample.all_cells, alpha=_ODD)
    hashes = hash_key(drawn.view(sample.draws, -1).add_(fixed), 0)
    if sample.draws > 1:
        return hashes.sum(1)
    return take(offsets(hashes[0]), study.starts).diff()


def checksum_of_version_1(sample: Sample) -> int:
    """What the first release stored: it covers eligible units' outcomes and cells, in any order."""
    sample = sample.for_population("eligible")
    return int(_bits(sample.outcome).add(sample.cell, alpha=0x9E3779B1).sum())
