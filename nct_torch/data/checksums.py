"""Checksums, by which a fit recognises the data that it was fitted on without storing them."""

import zlib

import torch
from torch import Tensor

from nct_torch.data.sample import Sample
from nct_torch.design.sampled import declared
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import arange_like, offsets, take

VERSION = 2
_ONE = 0x3F800000  # The bits of 1.0 in float32.
_ODD = 0x2545F4914F6CDD1D  # Multiplying by an odd number modulo 2**64 loses no information.


def _bits(values: Tensor) -> Tensor:
    return values.view(torch.int64 if values.dtype == torch.float64 else torch.int32)


def checksums(sample: Sample) -> Tensor:
    """Return each replicate's checksum, which is the sum of a hash of each unit's data.

    The checksum ignores the order of the rows, but changes if two units swap one of their values.
    """
    fixed = sample.reuse("checksums", [], lambda: _hash_of_fixed_data(sample))
    drawn = _bits(sample.all_outcomes.nan_to_num()).long().add_(sample.all_cells, alpha=_ODD)
    hashes = hash_key(drawn.view(sample.draws, -1).add_(fixed), 0)
    if sample.draws > 1:
        return hashes.sum(1)
    return take(offsets(hashes[0]), sample.study.starts).diff()


def _hash_of_fixed_data(sample: Sample) -> Tensor:
    """Return a hash of all that is known of each unit, apart from its outcome and its cell."""
    study, network = sample.study, sample.study.network
    # Round the probabilities to float32, since their last digits depend on the size of the chunks.
    by_type = hash_key(_bits(sample.probabilities.log_probability.exp().float()).long(), 0)
    by_type = hash_key(by_type, arange_like(sample.cells, by_type)).sum(1)
    by_type += zlib.crc32(type(declared(study.law)).__name__.encode())
    fixed = take(by_type, sample.probabilities.unit_type)
    first_cluster = study.replicate_bounds[:-1].repeat_interleave(study.replicate_bounds.diff())
    cluster_in_replicate = arange_like(network.clusters, fixed) - first_cluster
    fixed += take(hash_key(cluster_in_replicate, 1), network.cluster)
    columns = [network.in_degree, sample.eligible, *map(_bits, study.covariates)]
    if study.survey_weight is not None:  # Weights of 1 must have the same checksum as no weights.
        columns.append(_bits(study.survey_weight.float()) - _ONE)
    for number, column in enumerate(columns):
        fixed.add_(column, alpha=pow(_ODD, number + 2, 2**63))
    if study.takeup is not None:
        fixed.add_(study.takeup.long(), alpha=pow(_ODD, 2**20, 2**63))
    if study.analysed is not None:
        fixed.add_(~study.analysed, alpha=pow(_ODD, 2**20 + 1, 2**63))
    return fixed


def checksum_of_version_1(sample: Sample) -> int:
    """Return the checksum that format version 1 used, of eligible units' outcomes and cells."""
    sample = sample.for_population("eligible")
    return int(_bits(sample.outcome).add(sample.cell, alpha=0x9E3779B1).sum())
