"""What the two kinds of bootstrap show on the Cai data, beside fits with other seeds."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import cai_data
import pandas as pd
from markdown_table import show

import nct_torch as nct

SEEDS = 100
COVARIATE = "age"


def summarise(name: str, splits: pd.DataFrame, trees: int) -> dict[str, Any]:
    """`splits` has those of all the trees, told apart by `replicate`."""
    using = splits["replicate"][splits["covariate"] == COVARIATE].nunique()
    return {
        "refits": name,
        "trees": f"{trees:,}",
        f"split on {COVARIATE}": using / trees,
        "mean leaves": 1 + len(splits) / trees,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"holds {' and '.join(cai_data.FILES)}")
    warnings.simplefilter("ignore", nct.DataWarning)
    experiment = cai_data.experiment(*cai_data.frames(parser.parse_args().folder))
    trees = [
        nct.NetworkCausalTree(estimator="hajek", random_state=seed).fit(experiment)
        for seed in range(SEEDS)
    ]
    splits = pd.concat(tree.splits().assign(replicate=seed) for seed, tree in enumerate(trees))
    rows = [summarise("other values of `random_state`", splits, SEEDS)]
    for resample in ("split", "clusters"):
        stability = nct.bootstrap(trees[0], experiment, resample=resample, seed=0)
        refits = stability.trees
        rows.append(summarise(f'`resample="{resample}"`', refits.splits(), len(refits)))
    show("Recurrence", rows, 2)

    own = trees[0].summary().merge(stability.intervals(), on=["node", "effect"])
    ratio = (own["std_error_y"] / own["std_error_x"]).dropna()
    spread = {
        "rows": len(ratio),
        "least": ratio.min(),
        "median": ratio.median(),
        "most": ratio.max(),
    }
    show("The bootstrap's standard errors over those of summary(), in the leaves", [spread], 2)


if __name__ == "__main__":
    main()
