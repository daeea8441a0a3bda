"""Time and peak memory of one large network, and of large clusters with no network."""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings
from typing import Any

import made_up
import numpy as np
from markdown_table import show

import nct_torch as nct

SIZE = 100_000
P = 0.25
# The network, the variance, and whether scikit-network may find the communities
CASES = {
    "small-world": ("small-world", "pairwise", True),
    "power-law": ("power-law", "pairwise", True),
    "small-world, networkx alone": ("small-world", "pairwise", False),
    "200 clusters of 1,000, no network": (None, "cluster", True),
}


def data(kind: str | None) -> dict[str, Any]:
    """The arguments of an experiment with ten covariates."""
    rng = np.random.default_rng(0)
    if kind is None:
        cluster = np.arange(200).repeat(1000)
        chance = rng.choice([0.2, 0.6], 200)[cluster]
        given = {"adjacency": None, "cluster": cluster, "design": nct.TwoStage([0.2, 0.6])}
        given["exposure"] = nct.Exposure(0.4, share=True)
    else:
        chance = np.full(SIZE, P)
        given = {"adjacency": made_up.one_network(kind, SIZE), "cluster": None}
        given |= {"design": nct.Bernoulli(P), "min_probability": 0.01}
    treated = rng.random(len(chance)) < chance
    x = rng.normal(size=(len(chance), 10))
    outcome = treated * (1 + (x[:, 0] > 0) + (x[:, 1] > 0)) + rng.normal(size=len(x))
    return given | {"covariates": x, "treatment": treated, "outcome": outcome}


def measure(case: str) -> dict[str, Any]:
    kind, variance, scikit_network = CASES[case]
    if not scikit_network:
        sys.modules["sknetwork"] = None  # type: ignore[assignment]
    given = data(kind)
    tree = nct.NetworkCausalTree(variance=variance, random_state=0)
    start = time.perf_counter()
    start_cpu = time.process_time()
    experiment = nct.Experiment(**given)
    built = time.process_time()
    tree.fit(experiment)
    return {
        "case": case,
        "variance": variance,
        "clusters": len(experiment.clusters),
        "`Experiment`, CPU s": built - start_cpu,
        "`fit`, CPU s": time.process_time() - built,
        "elapsed s": time.perf_counter() - start,
        "peak GB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f}",
    }


def in_a_fresh_process(case: str) -> dict[str, Any]:
    command = [sys.executable, __file__, "--only", case]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES, help="measure one case in this process")
    case = parser.parse_args().only
    warnings.simplefilter("ignore", nct.DataWarning)
    if case:
        print(json.dumps(measure(case)))
    else:
        show("Large fits", list(map(in_a_fresh_process, CASES)), 1)


if __name__ == "__main__":
    main()
