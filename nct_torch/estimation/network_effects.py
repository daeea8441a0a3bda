"""Four effects that need no exposure mapping: direct, received, sent and net.

Under a Bernoulli design, let Z_j = (W_j - p_j) / (p_j (1 - p_j)). Then E[Y_i Z_j] is the effect on
unit i of treating unit j, averaged over all the other treatments, however treatments interact.
Source: Hu, Li and Wager (2022), "Average direct and indirect causal effects under interference".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch.data.design_check import LARGEST_Z
from nct_torch.data.sample import Sample
from nct_torch.design.bernoulli import BernoulliLaw
from nct_torch.design.sampled import declared
from nct_torch.errors import Finding, InputError
from nct_torch.estimation.effect import Effect
from nct_torch.estimation.rows import Rows
from nct_torch.inputs.study import Study
from nct_torch.kernels.tensors import sum_by, take


@dataclass(frozen=True)
class NetworkEffect(Effect):
    """The effect of a unit's treatment on the unit itself, or on the units that are tied to it.

    `direct` is the effect of a unit's treatment on itself. `received` sums the effects on a unit of
    treating each unit that it named. `sent` sums the effects of treating a unit on those who named
    it, and `net` is `direct` plus `sent`.
    """

    name: str

    population = "positive_weight"
    names = ("direct", "received", "sent", "net")

    def __str__(self) -> str:
        return self.name

    @classmethod
    def parse(cls, text: str) -> "NetworkEffect | None":
        return cls(text) if text in cls.names else None

    def scores(self, rows: Rows, residual: Tensor) -> Tensor:
        """Return the score: R_i Z_i (direct), R_i Σ_j A_ij Z_j (received), Z_i Σ_k A_ki R_k (sent).

        R is the residual, Z = (W - p) / (p (1 - p)) for the treatment W, and A_ij = 1 if i named j.
        """
        sample = rows.sample
        p = take(_treatment_probabilities(sample.study), rows.position)
        treated = take(sample.all_cells, rows.unit) >= sample.cells // 2
        z = (treated.double() - p) / (p * (1 - p))
        if self.name == "direct":
            return residual * z
        if self.name == "received":
            return residual * _sum_along_ties(rows, z, over_alters=True)
        sent = z * _sum_along_ties(rows, residual, over_alters=False)
        return sent if self.name == "sent" else residual * z + sent

    def check(self, sample: Sample) -> None:
        if requirement := unmet_requirement(sample.study):
            raise InputError(
                f"The effect {self} needs {requirement}. Use a Rollout, or an effect between two "
                "cells."
            )

    def warnings(self, sample: Sample) -> list[Finding]:
        findings = _check_bernoulli_design(sample.study)
        is_missing = sample.study.outcome.isnan() & sample.for_population(self.population).counted
        if self.name != "sent" and (n_missing := int(is_missing.sum())):
            headline = f"The {n_missing:,} units without an outcome count as gaining nothing"
            detail = "This applies to direct, received and net, which are means over all units."
            findings.append(Finding("missing_counts_as_zero", headline, detail))
        return findings


def unmet_requirement(study: Study) -> str | None:
    """Return a phrase for the first requirement of network effects that `study` fails, or None."""
    law = declared(study.law)
    if type(law) is not BernoulliLaw:
        return f"a Bernoulli design, not {type(law).__name__.removesuffix('Law')}"
    if not study.network.closed:
        return "closed clusters, but some ties run between these clusters"
    if n_certain := int(((law.p == 0) | (law.p == 1)).sum()):
        return (
            "every probability of treatment to be above 0 and below 1, but "
            f"{n_certain:,} units have 0 or 1"
        )
    return None


def _treatment_probabilities(study: Study) -> Tensor:
    law = declared(study.law)
    assert isinstance(law, BernoulliLaw)
    return law.p


def _sum_along_ties(rows: Rows, values: Tensor, *, over_alters: bool) -> Tensor:
    """For each row, sum `values` over the units it named (`over_alters`) or that named it."""
    if rows.sample.study.network.complete:
        return take(sum_by(values, rows.cluster, len(rows.clusters)), rows.cluster) - values
    ego, alter = rows.ties
    target, source = (ego, alter) if over_alters else (alter, ego)
    return sum_by(take(values, source), target, len(rows))


def _check_bernoulli_design(study: Study) -> list[Finding]:
    """Test that the share treated fits the design, and that friends' treatments are independent."""
    network, p = study.network, _treatment_probabilities(study)
    treated = study.exposing.double()
    deviation, variance = treated - p, p * (1 - p)
    findings = []
    if abs(z := float(deviation.sum() / variance.sum().sqrt())) > LARGEST_Z:
        detail = (
            f"{float(treated.mean()):.1%} were treated, but the design gives "
            f"{float(p.mean()):.1%} (z = {z:.1f}). Check `p`."
        )
        findings.append(Finding("design_check", "The design check fails", detail, "share treated"))

    def sum_over_ties(values: Tensor) -> Tensor:
        if network.complete:
            return values @ network.sum_over_alters(values)
        return take(values, network.ego) @ take(values, network.alter)

    # The factor of 2 in the variance is exact if all ties are mutual, and conservative otherwise.
    z = float(torch.nan_to_num(sum_over_ties(deviation) / (2 * sum_over_ties(variance)).sqrt()))
    if abs(z) > LARGEST_Z:
        detail = (
            f"Friends' treatments are correlated (z = {z:.1f}), which independent draws would not "
            "give. A unit's own effect can then be mistaken for a spillover. Check the design."
        )
        findings.append(Finding("design_check", "The design check fails", detail, "ties"))
    return findings
