"""Two-stage designs: each cluster draws a saturation, and then treats that share of its units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nct_torch._options import Within, check_choice
from nct_torch.design.bernoulli import BernoulliLaw
from nct_torch.design.complete import CompleteLaw, nearest_count
from nct_torch.design.convolution import Neighbourhoods, log_choose
from nct_torch.design.exposure import AssignedArm, Exposure, ExposureMap
from nct_torch.design.interface import (
    Design,
    Law,
    Types,
    Units,
    as_draw,
    check_probabilities,
    log_own_treatments,
    types_by_degree,
)
from nct_torch.errors import Finding, InputError, some
from nct_torch.kernels.random import hash_key, uniform
from nct_torch.kernels.tensors import arange_like, sum_by, take
from nct_torch.network.graph import Network

_ARM_ROLE = "assigned arm"
_SHARE_TOLERANCE = 1e-6  # A saturation that was rounded to float32 still matches its arm.
_MIN_CLUSTERS_PER_ARM = 3
_LARGEST_SHARE_GAP = 0.1  # Warn if an arm's share treated is this far from its saturation.


class TwoStage(Design):
    """Each cluster draws one of the `saturations`, and then treats that share of its units.

    Args:
        saturations: the shares that a cluster may draw. `[0, 1]` treats whole clusters.
        probabilities: the probability of drawing each saturation. By default they are equal.
        within: how units are treated within a cluster. `"bernoulli"` treats each independently,
            and `"complete"` treats the whole number of units that is nearest to the share.
        among: which units can be treated, as 0 or 1 for each unit or as a column's name. A
            saturation is then a share of these units. By default every unit can be treated.
        assigned: the arm that each unit's cluster drew, as a value per unit or a column's name.
            The values are either the saturations themselves or their positions in `saturations`,
            counted from 0. The arm is then the exposure level, as in Hudgens and Halloran (2008),
            so `exposure` must be left out, and standard errors use the cluster variance. With
            `within="complete"`, each cluster's observed number treated is taken to be the number
            that its arm prescribed, even if that differs from the nominal share.

    Example:
        >>> households = nct.TwoStage([0, 0.5], within="complete")
        >>> poor_of_treated_villages = nct.TwoStage([0, 1], among="poor")
        >>> nct.simulate(design=nct.TwoStage([0, 0.4, 0.8], assigned="arm"))[0].required_cells
        [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2)]
    """

    per_unit_arguments = ("among", "assigned")

    # These defaults serve older pickled designs, which lack the two attributes.
    among: Any = None
    assigned: Any = None

    def __init__(
        self,
        saturations: Sequence[float],
        *,
        probabilities: Sequence[float] | None = None,
        within: Within = "bernoulli",
        among: Any = None,
        assigned: Any = None,
    ):
        check_choice("within", within, Within)
        self.saturations = check_probabilities("saturations", saturations, sum_to_one=False)
        n_arms = len(self.saturations)
        if probabilities is None:
            probabilities = [1 / n_arms] * n_arms
        self.probabilities = check_probabilities("probabilities", probabilities, sum_to_one=True)
        self.within = within
        self.among = among
        self.assigned = assigned
        if len(self.probabilities) != n_arms:
            raise InputError(
                f"There are {n_arms} saturations but {len(self.probabilities)} probabilities."
            )
        if assigned is not None and (n_arms < 2 or 0 in self.probabilities):
            raise InputError(
                "With `assigned`, the design needs two or more saturations, each with a positive "
                "probability. List only the arms that a cluster could draw."
            )

    def resolve_exposure(self, exposure: Any) -> Exposure:
        if self.assigned is None:
            return super().resolve_exposure(exposure)
        if exposure is not None and not isinstance(exposure, AssignedArm):
            raise InputError(
                f"With `assigned`, a unit's exposure level is its cluster's arm, so {exposure!r} "
                "cannot be used too. Leave out either `exposure` or `assigned`."
            )
        return AssignedArm(self.saturations)

    def read_treatment(self, units: Units, treatment: Any) -> tuple[Tensor, Tensor]:
        own_treatment, exposing = super().read_treatment(units, treatment)
        return own_treatment, exposing if self.assigned is None else self._read_arms(units)

    def law(self, units: Units, observed: Tensor | None) -> Law:
        network = units.network
        treatable = self._read_treatable(units, observed)
        n_treatable = network.sum_over_cluster(treatable.long())
        arms = [arm for arm, probability in enumerate(self.probabilities) if probability]
        saturations = tuple(self.saturations[arm] for arm in arms)
        n_treated = [nearest_count(saturation, n_treatable) for saturation in saturations]
        observed_arm = torch.full_like(network.cluster, -1)

        if observed is not None:
            n_observed = network.sum_over_cluster(observed.long())
            if self.assigned is not None:
                observed_arm = self._read_arms(units)
                self._check_arms(units, observed_arm, observed, treatable)
                n_treated = [n_observed.where(observed_arm == arm, n_treated[arm]) for arm in arms]
            elif self.within == "complete" or set(saturations) <= {0, 1}:
                fits_no_arm = (torch.stack(n_treated) != n_observed).all(0)
                problem = "has a number treated that fits none of the saturations"
                remedy = "Check `saturations`, `within` and `among`, give the arms in `assigned`"
                units.refuse_clusters(fits_no_arm, problem, remedy)

        second_stages: tuple[Law, ...]
        if self.within == "bernoulli":
            second_stages = tuple(BernoulliLaw(treatable.double() * share) for share in saturations)
        else:
            # The units that cannot be treated form a second stratum, in which nobody is drawn.
            stratum = (~treatable).long()
            stratum_size = torch.where(treatable, n_treatable, network.cluster_size - n_treatable)
            second_stages = tuple(
                CompleteLaw(stratum, stratum_size, count * treatable) for count in n_treated
            )
        probabilities = tuple(self.probabilities[arm] for arm in arms)
        among = None if self.among is None else treatable
        if self.assigned is None:
            return TwoStageLaw(second_stages, probabilities, saturations, among)
        return AssignedArmsLaw(second_stages, probabilities, saturations, among, observed_arm)

    def _read_treatable(self, units: Units, observed: Tensor | None) -> Tensor:
        if self.among is None:
            return torch.ones_like(units.network.cluster, dtype=torch.bool)
        role = "`among`"
        values = units.numbers(self.among, role)
        units.refuse((values != 0) & (values != 1), self.among, role, "is not 0 or 1", "Recode it")
        if observed is not None:
            problem = "is 0, but the unit was treated"
            fix = "Check `among` and the treatment column"
            units.refuse(observed & (values == 0), self.among, role, problem, fix)
        return values.bool()

    def _read_arms(self, units: Units) -> Tensor:
        """Return each unit's arm as a position in `saturations`.

        The values are read as saturations if each of them equals exactly one saturation, and as
        positions otherwise.
        """
        values = units.numbers(self.assigned, _ARM_ROLE)
        matches = (values[:, None] - values.new_tensor(self.saturations)).abs() < _SHARE_TOLERANCE
        is_saturation = matches.sum(1) == 1
        if is_saturation.all():
            return matches.byte().argmax(1)
        is_position = torch.isin(values, arange_like(len(self.saturations), values).double())
        is_valid = is_saturation if is_saturation.sum() > is_position.sum() else is_position
        problem = "is not an arm of the design"
        fix = (
            f"Use either the saturations {some(self.saturations, 20)} or their positions 0 to "
            f"{len(self.saturations) - 1} throughout"
        )
        units.refuse(~is_valid, self.assigned, _ARM_ROLE, problem, fix)
        return values.long()

    def _check_arms(self, units: Units, arm: Tensor, treated: Tensor, treatable: Tensor) -> None:
        """Refuse arms that vary within a cluster, or that rule out an observed treatment."""
        network = units.network
        arm_of_first_unit = take(arm, take(network.bounds, network.cluster))
        problem = "differs from that of its cluster's first unit"
        fix = "Give each cluster a single arm"
        units.refuse(arm != arm_of_first_unit, self.assigned, _ARM_ROLE, problem, fix)
        saturation = take(arm.new_tensor(self.saturations, dtype=torch.float64), arm)
        is_ruled_out = treatable & (saturation == (~treated).double())
        problem = "names an arm that treats nobody or everyone, which contradicts the treatment"
        fix = "Check both, and the order of the saturations"
        units.refuse(is_ruled_out, self.assigned, _ARM_ROLE, problem, fix)


@dataclass(frozen=True)
class TwoStageLaw(Law):
    """The distribution of the treatments when each cluster draws one of the `second_stages`.

    Each second stage gives all the treatable units of a cluster the same probability of treatment.
    """

    second_stages: tuple[Law, ...]
    arm_probabilities: tuple[float, ...]
    saturations: tuple[float, ...]
    among: Tensor | None  # (units,) whether each unit can be treated; None if all can

    @property
    def treatable(self) -> Tensor | None:
        return self.among

    def find_arm(self, share: float) -> int | None:
        """Return the arm whose saturation is `share`, or None if no arm or several arms match."""
        gaps = [abs(share - saturation) for saturation in self.saturations]
        arms = [arm for arm, gap in enumerate(gaps) if gap < _SHARE_TOLERANCE]
        return arms[0] if len(arms) == 1 else None

    def log_arm_and_count(self, network: Network, cluster: Tensor, n_treated: Tensor) -> Tensor:
        """Return the log-probability that `cluster` draws each arm and treats `n_treated` units.

        `cluster` and `n_treated` are broadcast together. The result's first axis is the arm.
        """
        size, n_treated = self._n_treatable(network)[cluster], n_treated.double()
        by_arm = []
        for law, share in zip(self.second_stages, self.saturations, strict=True):
            if isinstance(law, CompleteLaw):
                # `law.n_treated` repeats the cluster's number treated for each treatable unit.
                total = sum_by(law.n_treated, network.cluster, network.clusters)[cluster]
                by_arm.append((n_treated * size == total).double().log())
            else:
                log_powers = n_treated.xlogy(share) + (size - n_treated).xlogy(1 - share)
                by_arm.append(log_choose(size, n_treated) + log_powers)
        log_prior = n_treated.new_tensor(self.arm_probabilities).log()
        return (torch.stack(by_arm, -1) + log_prior).movedim(-1, 0)

    def likelihood_ratios(self, network: Network, units: Tensor, n_treated: Tensor) -> Tensor:
        """Return P(W | arm) / P(W), where W is the vector of treatments in each unit's cluster.

        The ratio depends on W only through the number treated, `n_treated`. Shape: (arms, units).
        """
        log_joint = self.log_arm_and_count(network, take(network.cluster, units), n_treated)
        return log_joint.softmax(0) / log_joint.new_tensor(self.arm_probabilities)[:, None]

    def _n_treatable(self, network: Network) -> Tensor:
        """Return the number of units that can be treated in each cluster."""
        if self.among is None:
            return network.bounds.diff()
        return sum_by(self.among.long(), network.cluster, network.clusters)

    def _draw_arms(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Return each unit's arm and whether the unit is treated, both (units, draws)."""
        uniforms = uniform(hash_key(take(key, network.bounds[:-1]), -3)[:, None], draws)
        thresholds = uniforms.new_tensor(self.arm_probabilities).cumsum(0)[:-1]
        arm = torch.bucketize(uniforms, thresholds, right=True)[network.cluster]
        by_arm = torch.stack([law.draw(network, key, draws)[1] for law in self.second_stages])
        return arm, by_arm.gather(0, arm[None])[0]

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        return as_draw(self._draw_arms(network, key, draws)[1])

    def has_formula(self, exposure_map: ExposureMap) -> bool:
        return self.second_stages[0].has_formula(exposure_map)

    def joint(self, pairs: Neighbourhoods) -> Tensor:
        """Return log π_ij, where π_ij is averaged over the arms with their probabilities."""
        by_arm = torch.stack([law.joint(pairs) for law in self.second_stages], -1)
        return (by_arm + by_arm.new_tensor(self.arm_probabilities).log()).logsumexp(-1)

    def cost(self, pairs: Neighbourhoods) -> Tensor:
        return self.second_stages[0].cost(pairs)

    def types(self, exposure_map: ExposureMap) -> Types:
        if exposure_map.weighted:
            return super().types(exposure_map)
        n_treatable = self._n_treatable(exposure_map.base_network)
        if self.second_stages[0].independent:
            # With Bernoulli draws, the number of treatable units matters only if it is 0.
            return types_by_degree(n_treatable.sign(), exposure_map)
        return types_by_degree(n_treatable, exposure_map)


@dataclass(frozen=True)
class AssignedArmsLaw(TwoStageLaw):
    """A two-stage law in which a unit's cell is its own treatment w and its cluster's arm a.

    Then π_i((w, a)) = P(a) P(w | a), as in Hudgens and Halloran (2008).
    """

    observed_arm: Tensor  # (units,) the arm that each unit's cluster drew, or -1 before treatment

    # Units of one cluster are never in different arms, so the pairwise variance is far too large.
    has_pairwise_variance = False

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        arm, treated = self._draw_arms(network, key, draws)
        return treated.to(torch.int8), arm

    def has_formula(self, exposure_map: ExposureMap) -> bool:
        return True

    def joint(self, pairs: Neighbourhoods) -> Tensor:
        """Return log π_ij. π_ij is P(a) P(w_i, w_j | a) if both cells have arm a, and else 0."""
        log_own = torch.stack([log_own_treatments(law, pairs) for law in self.second_stages], 2)
        log_arms = log_own.new_tensor(self.arm_probabilities).diag().log()
        return log_own[..., None] + log_arms[:, None]

    def cost(self, pairs: Neighbourhoods) -> Tensor:
        return torch.full_like(pairs.first, (2 * len(self.saturations)) ** 2)

    def types(self, exposure_map: ExposureMap) -> Types:
        network = exposure_map.base_network
        key = 2 * network.cluster + (0 if self.among is None else self.among)
        return Types(key, 2 * network.clusters, exchangeable=True)

    def warnings(self, network: Network) -> list[Finding]:
        """Report each arm that has very few clusters, or treats a share far from its saturation.

        Under complete randomisation the probabilities use the observed shares, so the design
        check cannot notice that the saturations were listed in the wrong order.
        """
        findings = []
        cluster_arm = take(self.observed_arm, network.bounds[:-1])
        for arm, law in enumerate(self.second_stages):
            if 0 < (n_clusters := int((cluster_arm == arm).sum())) < _MIN_CLUSTERS_PER_ARM:
                headline = f"Only {n_clusters} of the clusters drew arm {arm}"
                detail = "Intervals that involve this arm can be far too narrow."
                findings.append(Finding("small_arm", headline, detail, subject=str(arm)))
            in_arm = (self.observed_arm == arm) & (True if self.among is None else self.among)
            if not isinstance(law, CompleteLaw) or not in_arm.any():
                continue
            size, saturation = law.size[in_arm].double(), self.saturations[arm]
            observed_share = float((law.n_treated[in_arm] / size).mean())
            nominal_share = float((nearest_count(saturation, size) / size).mean())
            if abs(observed_share - nominal_share) > _LARGEST_SHARE_GAP:
                headline = (
                    f"The clusters of arm {arm} treated {observed_share:.0%} of their units, but "
                    f"its saturation is {saturation:.0%}"
                )
                detail = "Check the saturations, their order, and the column of arms."
                findings.append(Finding("arm_share", headline, detail, subject=str(arm)))
        return findings
