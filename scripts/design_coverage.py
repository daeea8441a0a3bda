"""How often 95% intervals cover the truth under each design, with 30 estimation clusters."""

import argparse
import warnings
from typing import Any

import numpy as np
from markdown_table import show

import nct_torch as nct

CLUSTERS, SIZE = 60, 40
AT_ONCE = 10  # a batch that is fitted as one chunk keeps its probabilities for the next fit


def pairs(draws: int, rng: np.random.Generator) -> np.ndarray:
    """Matched pairs: one of each two neighbouring rows is treated."""
    first = rng.random((draws, CLUSTERS * SIZE // 2, 1)) < 0.5
    return np.concatenate([first, ~first], 2).reshape(draws, -1)


DESIGNS: dict[str, Any] = {
    "`Bernoulli`, a probability per unit": nct.Bernoulli(
        np.resize([0.3, 0.4, 0.5], CLUSTERS * SIZE)
    ),
    "`Complete`": nct.Complete(0.4),
    "`Complete` within strata": nct.Complete(0.4, strata="x3"),
    "`TwoStage`, Bernoulli within": nct.TwoStage([0.25, 0.6]),
    "`TwoStage`, complete within": nct.TwoStage([0.25, 0.6], within="complete"),
    "`MultiArm`": nct.MultiArm(
        {"a": 0.3, "b": 0.35, "c": 0.35}, treated="b", control="c", exposing="a"
    ),
    "`Sampled`, matched pairs": nct.Sampled(pairs, draws=2000),
}


def coverage(design: Any, replicates: int) -> dict[str, float]:
    """The lower of the two effects' coverages: in the leaves, weighted by their units."""
    tree = nct.NetworkCausalTree(max_depth=2, report=["treatment", "spillover"], random_state=0)
    shares: dict[str, list[np.ndarray]] = {}
    for start in range(0, replicates, AT_ONCE):
        batch = nct.simulate(
            clusters=CLUSTERS,
            cluster_size=SIZE,
            link_probability=0.04,
            effect_size=2,
            design=design,
            start=start,
            replicates=AT_ONCE,
        )
        for estimator in ("ht", "hajek"):
            for variance in ("pairwise", "cluster"):
                trees = tree.set_params(estimator=estimator, variance=variance).fit_batch(
                    batch, chunk_size=AT_ONCE
                )
                own = (
                    nct.evaluate(trees, batch)
                    .query("measure == 'unit_coverage'")["value"]
                    .to_numpy()
                )
                shares.setdefault(f"{estimator}, {variance}", []).append(own)
    return {name: float(np.mean(own, 0).min()) for name, own in shares.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500, help="a multiple of 10")
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore", nct.DataWarning)
    show(
        "Coverage",
        [{"design": name, **coverage(design, replicates)} for name, design in DESIGNS.items()],
    )


if __name__ == "__main__":
    main()
