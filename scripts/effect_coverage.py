"""How often 95% intervals cover for direct, received, sent, net and rollouts."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import cai_data
import made_up
import numpy as np
from markdown_table import show

import nct_torch as nct
from nct_torch.models.rollout_curve import MeanOutcome


class World:
    """Potential outcomes on a network where one treated friend exposes, and their true effects."""

    def __init__(self, network: made_up.Matrix, cluster: np.ndarray, p: float, rng: Any):
        self.p = p
        self.degree = network.sum(1)
        x = rng.normal(size=(len(cluster), 2))
        shared = rng.normal(0, 0.5, cluster.max() + 1)[cluster]
        baseline = 3 + x[:, 0] + shared + rng.normal(size=len(x))
        self.outcomes = made_up.potential_outcomes(baseline, 1 + x[:, 1] / 2, 1 + x[:, 1] / 4)
        self.experiment = made_up.planned(x, network, cluster, design=nct.Bernoulli(p))

    def mean_outcome(self, p: float, own: int | None) -> float:
        treated = p if own is None else own
        exposed = 1 - (1 - p) ** self.degree
        treatment = made_up.unit_effects(self.outcomes, "treatment")
        spillover = made_up.unit_effects(self.outcomes, "spillover")
        return float(np.mean(self.outcomes[:, 0] + treated * treatment + exposed * spillover))

    def network_effects(self) -> dict[Any, float]:
        """A friend's treatment matters when no other friend is treated."""
        direct = made_up.unit_effects(self.outcomes, "treatment").mean()
        decisive = self.degree * (1 - self.p) ** (self.degree - 1)
        received = np.mean(decisive * made_up.unit_effects(self.outcomes, "spillover"))
        return {"direct": direct, "received": received, "sent": received, "net": direct + received}

    def rollouts(self) -> dict[Any, float]:
        truth: dict[Any, float] = {}
        for p, baseline, own in (
            (0.3, 0.15, None),
            (0.6, 0.2, None),
            (0.6, 0.2, (0, 0)),
            (0.2, 0.2, (1, 0)),
        ):
            held, other = own or (None, None)
            effect = self.mean_outcome(p, held) - self.mean_outcome(baseline, other)
            truth[nct.Rollout(p, baseline, own=own)] = effect
        return truth | {MeanOutcome(0.6): self.mean_outcome(0.6, None)}


def coverage(name: str, world: World, draws: int) -> None:
    batch = world.experiment.rerandomize(world.outcomes, replicates=draws)
    columns = {}
    for estimator in made_up.ESTIMATORS:
        shares: dict[str, float] = {}
        for truth in (world.network_effects(), world.rollouts()):
            shares |= made_up.whole_sample_coverage(batch, truth, estimator=estimator).to_dict()
        columns[estimator] = list(shares.values())
    heading = f"{name}: {len(world.degree):,} units, mean degree {world.degree.mean():.1f}"
    show(heading, {"effect": [f"`{effect}`" for effect in shares], **columns})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", help=f"holds {' and '.join(cai_data.FILES)}"
    )
    parser.add_argument("--draws", type=int, default=1000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", nct.DataWarning)
    rng = np.random.default_rng(0)
    network = made_up.schools(50, 40, 10, 0, rng)
    coverage("Generated", World(network, np.arange(50).repeat(40), 0.22, rng), given.draws)
    if given.folder:
        cai = cai_data.experiment(*cai_data.frames(given.folder))
        assert cai.adjacency is not None
        ties = cai.adjacency.values().numpy(), tuple(cai.adjacency.indices().numpy())
        network = made_up.Matrix(ties, shape=cai.adjacency.shape)
        coverage("Cai", World(network, cai.cluster.numpy(), 0.22, rng), given.draws)


if __name__ == "__main__":
    main()
