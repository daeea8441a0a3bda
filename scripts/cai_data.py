"""The two raw files of Cai, de Janvry and Sadoulet (2015), from openICPSR project 113593."""

from pathlib import Path
from typing import Any

import pandas as pd

import nct_torch as nct

FILES = "0422survey.dta", "0422allinforawnet.dta"
UNKNOWN_FRIEND = 99  # The network file gives this id to many different people.
COVARIATES = (
    "region age male agpop educ disaster_prob risk_averse disaster_yes general_trust "
    "insurance_repay"
)


def frames(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the households and their nominations. `treated` marks an early intensive session."""
    if missing := [name for name in FILES if not (folder / name).is_file()]:
        raise SystemExit(
            f"{folder} lacks {' and '.join(missing)}. Get them from openICPSR project 113593."
        )
    units, edges = (pd.read_stata(folder / name, convert_categoricals=False) for name in FILES)
    treated = (units.intensive == 1) & (units.delay == 0)
    return units.assign(treated=treated), edges[["id", "network_id"]]


def with_outsiders(folder: Path, units: pd.DataFrame) -> pd.DataFrame:
    """Add the friends who were not surveyed, but whose session the network file records.

    All of them are recorded as early and intensive. They have no outcome and no covariates.
    """
    nominations = pd.read_stata(folder / FILES[1], convert_categoricals=False)
    is_outsider = ~nominations.network_id.isin([*units.id, UNKNOWN_FRIEND])
    nominations = nominations[is_outsider].dropna(subset=["network_id", "intensive"])
    outsiders = nominations.groupby("network_id")[["village", "intensive", "delay"]].first()
    outsiders = outsiders.rename_axis("id").reset_index().assign(treated=True)
    return pd.concat([units, outsiders], ignore_index=True)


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
        count=units.takeup_survey.notna(),
        **options | changes,
    )
