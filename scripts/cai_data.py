"""The two raw files of Cai, de Janvry and Sadoulet (2015), from openICPSR project 113593."""

from pathlib import Path
from typing import Any

import pandas as pd

import nct_torch as nct

FILES = "0422survey.dta", "0422allinforawnet.dta"
COVARIATES = (
    "region age male agpop educ disaster_prob risk_averse disaster_yes general_trust "
    "insurance_repay"
)


def frames(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The households, `treated` by an intensive session in the first round, and whom they named."""
    if missing := [name for name in FILES if not (folder / name).is_file()]:
        raise SystemExit(
            f"{folder} lacks {' and '.join(missing)}. Get them from openICPSR project 113593."
        )
    units, edges = (pd.read_stata(folder / name, convert_categoricals=False) for name in FILES)
    return units.assign(treated=(units.intensive == 1) & (units.delay == 0)), edges[
        ["id", "network_id"]
    ]


def experiment(units: pd.DataFrame, edges: pd.DataFrame, **changes: Any) -> nct.Experiment:
    options: dict[str, Any] = {
        "treatment": "treated",
        "covariates": COVARIATES.split(),
        "design": nct.Bernoulli(0.22),
    }
    return nct.Experiment.from_frames(
        units,
        edges,
        unit="id",
        cluster="village",
        outcome="takeup_survey",
        directed=True,
        unknown_units="drop",
        cross_cluster="drop",
        **options | changes,
    )
