"""Four effects that need no exposure mapping: direct, received, sent and net.

Under a Bernoulli design, with Z_j = (W_j - p_j) / (p_j (1 - p_j)), E[Y_i Z_j] is the effect on i of
treating j, averaged over everyone else's treatment, however treatments combine. Source: Hu, Li and
Wager, "Average direct and indirect causal effects under interference" (Biometrika, 2022).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch.data.design_check import LARGEST_Z
from nct_torch.data.sample import Sample
from nct_torch.design.bernoulli import BernoulliLaw
from nct_torch.design.frequencies import declared
from nct_torch.errors import InputError
from nct_torch.estimation.effect import Effect
from nct_torch.estimation.rows import Rows
from nct_torch.kernels.tensors import sum_by, take


@dataclass(frozen=True)
class NetworkEffect(Effect):
    name: str

    population = "positive_weight"
    names = ("direct", "received", "sent", "net")

    def __str__(self) -> str:
        return self.name

    @classmethod
    def parse(cls, text: str) -> "NetworkEffect | None":
        return cls(text) if text in cls.names else None

    def scores(self, rows: Rows, residual: Tensor) -> Tensor:
        """direct = R_i Z_i, received = R_i Σ_j A_ij Z_j, and sent = Z_i Σ_k A_ki R_k."""
        p = take(_chances(rows.sample), rows.position)
        treated = take(rows.sample.all_cells, rows.unit) >= rows.sample.cells // 2
        z = (treated.double() - p) / (p * (1 - p))
        if self.name == "direct":
            return residual * z
        if self.name == "received":
            return residual * _sum_along_ties(rows, z, over_alters=True)
        sent = z * _sum_along_ties(rows, residual, over_alters=False)
        return sent if self.name == "sent" else residual * z + sent

    def check(self, sample: Sample) -> None:
        law = declared(sample.study.law)
        if type(law) is not BernoulliLaw:
            raise InputError(
                f"The effect {self} needs a Bernoulli design, not "
                f"{type(law).__name__.removesuffix('Law')}. Use a Rollout, or an effect between "
                "two cells."
            )
        if not sample.study.network.closed:
            raise InputError(
                f"The effect {self} needs closed clusters, and these have ties between them "
                "(cross_cluster='keep', or cluster=None). Use a Rollout, or an effect between two "
                "cells."
            )
        if certain := int(((law.p == 0) | (law.p == 1)).sum()):
            raise InputError(
                f"The effect {self} needs every probability of treatment above 0 and below 1, and "
                f"{certain:,} units have 0 or 1. Use a Rollout, or an effect between two cells."
            )

    def warnings(self, sample: Sample) -> list[str]:
        found = _coins_fail(sample)
        if self.name != "sent" and (missing := int(sample.study.outcome.isnan().sum())):
            found.append(
                f"The {missing:,} units without an outcome count as gaining nothing in direct, "
                "received and net, which are means over all units."
            )
        return found


def _chances(sample: Sample) -> Tensor:
    law = declared(sample.study.law)
    assert isinstance(law, BernoulliLaw)
    return law.p


def _sum_along_ties(rows: Rows, values: Tensor, *, over_alters: bool) -> Tensor:
    """Σ_j A_ij values_j over each row's alters, or Σ_k A_ki values_k over those who named it."""
    network = rows.sample.study.network
    if network.complete:
        return take(sum_by(values, rows.member, len(rows.member_size)), rows.member) - values
    ego, alter = rows.ties
    into, out_of = (ego, alter) if over_alters else (alter, ego)
    return sum_by(take(values, out_of), into, len(rows))


def _coins_fail(sample: Sample) -> list[str]:
    """These effects rest on the coins: the share treated, and independence along ties."""
    study, network = sample.study, sample.study.network
    p = _chances(sample)
    surprise = study.exposing.double() - p
    spread = p * (1 - p)
    found = []
    if abs(z := float(surprise.sum() / spread.sum().sqrt())) > LARGEST_Z:
        found.append(
            f"The design check fails: {float(study.exposing.double().mean()):.1%} were treated, "
            f"where the design gives {float(p.mean()):.1%} (z = {z:.1f}). Check p."
        )
    if network.complete:  # the sums over pairs in a cluster follow from the cluster's totals
        together = (surprise * network.sum_over_alters(surprise)).sum()
        variance = (spread * network.sum_over_alters(spread)).sum()
    else:
        together = take(surprise, network.ego) @ take(surprise, network.alter)
        variance = take(spread, network.ego) @ take(spread, network.alter)
    # The factor 2 is exact if every tie runs both ways, and cautious if not.
    if abs(z := float(torch.nan_to_num(together / (2 * variance).sqrt()))) > LARGEST_Z:
        found.append(
            f"The design check fails: friends' treatments are correlated (z = {z:.1f}), which "
            "independent draws would not give. A unit's own effect can then pass for a spillover. "
            "Check the design."
        )
    return found
