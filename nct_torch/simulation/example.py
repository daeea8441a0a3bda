"""The made-up experiment of the demo."""

import numpy as np
import pandas as pd

from nct_torch.design.designs import Bernoulli
from nct_torch.inputs.labels import to_numpy
from nct_torch.simulation.simulate import simulate

STORY = """A made-up experiment: 40% of 6,000 farmers in 60 villages are trained.
Training adds 3 to the harvest of women of 50 and over, 1.5 for younger women and 0.5 for men.
A trained friend adds 1.5 for men in the north, and 0.5 for everyone else."""


def _covariates(units: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "age": rng.integers(20, 76, units),
            "male": rng.integers(0, 2, units),
            "acres": rng.lognormal(1, 0.5, units).round(1),
            "region": rng.choice(["north", "south", "east"], units // 100).repeat(100),
        }
    )


def farmers() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The units, and their friendships, each listed once."""
    experiment = simulate(
        clusters=60,
        link_probability=0.02,
        design=Bernoulli(0.4),
        covariates=_covariates,
        baseline=lambda x, rng: 10 + rng.normal(size=len(x)),
        true_effects={
            "treatment": lambda x: np.where(x.male == 1, 0.5, np.where(x.age >= 50, 3, 1.5)),
            "spillover": lambda x: np.where((x.male == 1) & (x.region == "north"), 1.5, 0.5),
        },
    )[0]
    columns = {
        "id": np.arange(len(experiment)) + 1,
        "village": to_numpy(experiment.cluster) + 1,
        "trained": to_numpy(experiment.cell) // 2,
        "harvest": to_numpy(experiment.outcome).round(2),
    }
    units = pd.DataFrame(columns).join(experiment.covariates.astype({"age": int, "male": int}))
    assert experiment.adjacency is not None
    edges = pd.DataFrame(to_numpy(experiment.adjacency.indices().T) + 1, columns=["id", "friend"])
    return units, edges[edges["id"] < edges["friend"]].reset_index(drop=True)
