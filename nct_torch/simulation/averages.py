"""Averages over replicates, with Monte Carlo errors, in memory that does not grow with them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

Key = tuple[str, str, int]  # effect, measure and rule; rule 0 stands for none

EVERY_EFFECT = "all"
MEASURES = (
    "split",
    "leaves",
    "rules_found",
    "leaf_bias",
    "leaf_mse",
    "leaf_coverage",
    "unit_bias",
    "unit_mse",
    "unit_coverage",
    "mean_bias",
    "mean_mse",
    "mean_coverage",
    "true_effect",
    "found",
    "estimate",
    "std_error",
)


@dataclass(frozen=True)
class Records:
    """What each replicate adds to each measure, whose value is Σ total / Σ count."""

    keys: list[Key]
    total: np.ndarray  # (replicates, keys)
    count: np.ndarray  # (replicates, keys); 0 where a replicate has nothing to add

    def after(self, skipped: int) -> "Records":
        return Records(self.keys, self.total[skipped:], self.count[skipped:])


class Averages:
    """Running sums. Replicates are added one after another, so blocks of any size round alike."""

    def __init__(self) -> None:
        self.sums: dict[Key, np.ndarray] = {}

    def add(self, records: Records) -> "Averages":
        total, count = records.total, records.count
        terms = np.stack([count > 0, total, count, total * total, total * count, count * count], 2)
        before = np.array([self.sums.get(key, np.zeros(6)) for key in records.keys])
        sums = np.concatenate([before[None], terms]).cumsum(0)[-1].copy()
        self.sums.update(zip(records.keys, sums, strict=True))
        return self

    def table(self) -> pd.DataFrame:
        """The error is that of a ratio of means, which allows for dependence within a replicate."""
        effects = list(dict.fromkeys(key[0] for key in self.sums))

        def place(key: Key) -> tuple[int, int, int]:
            effect, measure, rule = key
            return effects.index(effect), rule, MEASURES.index(measure)

        keys = sorted(self.sums, key=place)
        sums = np.array([self.sums[key] for key in keys]).reshape(-1, 6)
        n, total, count, total_2, both, count_2 = sums.T
        count = np.where(n > 0, count, np.nan)
        value = total / count
        spread = total_2 - 2 * value * both + value * value * count_2
        spread = np.where(spread > 1e-13 * total_2, spread, 0) * n / np.where(n > 1, n - 1, np.nan)
        return pd.DataFrame(
            {
                "effect": [key[0] for key in keys],
                "rule": np.array([key[2] for key in keys], dtype=np.int64),
                "measure": [key[1] for key in keys],
                "value": value,
                "mc_error": np.sqrt(spread) / count,
                "replicates": n.astype(np.int64),
            }
        )


def overview(results: pd.DataFrame) -> pd.DataFrame:
    """A sweep's main measures side by side: a row per point and effect."""
    settings = list(results.columns[: results.columns.get_loc("effect") + 1])
    main = results[(results["rule"] == 0) & (results["effect"] != EVERY_EFFECT)]
    table = main[settings].drop_duplicates()
    shown = ["rules_found", "leaf_bias", "leaf_mse", "leaf_coverage", "unit_mse"]
    if (main["measure"] == "mean_bias").any():
        shown += ["mean_bias", "mean_coverage"]
    for measure in shown:
        own = main.loc[main["measure"] == measure, [*settings, "value"]]
        table = table.merge(own.rename(columns={"value": measure}), how="left")
    return table
