"""Effects on several outcome variables, with p-values adjusted for multiple testing."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.data.eligibility import count_units_left_out
from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding, InputError, some, unique_findings, warn
from nct_torch.inputs.treatments import (
    PostTreatmentGuard,
    read_outcome,
    read_takeup,
    suspected_missing_codes,
)


def for_outcomes(experiment: Experiment, outcomes: Sequence[str]) -> dict[str, Experiment]:
    """Return a copy of the experiment for each column in `outcomes`, with that as its outcome.

    The experiments share their probabilities, and each has its own missing outcomes.
    """
    names: list[Any] = list(outcomes) if pd.api.types.is_list_like(outcomes) else [outcomes]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError("`outcomes` must list the names of one or more columns of the units.")
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"`outcomes` lists {some(sorted(repeated))} twice. List each outcome once."
        )
    return {name: _with_outcome(experiment, name) for name in names}


def _with_outcome(experiment: Experiment, column: str) -> Experiment:
    study, table = experiment.study, experiment.table.unguarded()
    if column in study.schema.names:
        raise InputError(f"{column!r} is a covariate, so it cannot be an outcome as well.")
    outcome = read_outcome(table, column, study.analysed, experiment.drops_missing_outcomes)
    if experiment.takeup_source is not None:  # Every unit with this outcome needs a take-up too.
        read_takeup(table, experiment.takeup_source, outcome, study.analysed)
    outcome, schema = outcome.to(study.outcome.dtype), replace(study.schema, outcome=column)

    other = copy.copy(experiment)
    other.study, other.table = replace(study, outcome=outcome, schema=schema), table
    other.sample = replace(experiment.sample.of_same_design(other.study), all_outcomes=outcome)
    roles = getattr(experiment.table.guard, "columns", {}) | {column: "outcome"}
    table.guard = PostTreatmentGuard(other.study, roles)
    counts = experiment.dropped | count_units_left_out(other.sample)
    other.dropped = {reason: count for reason, count in counts.items() if count}
    other.warnings = [item for item in experiment.warnings if item.code != "missing_codes"]
    other.warnings += suspected_missing_codes(outcome)
    if column != study.schema.outcome and (n_missing := other.study.count_missing_outcomes()):
        warn(Finding("missing_outcomes", f"Left out {n_missing:,} units that lack {column!r}"))
    return other


def combine_outcomes(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack each outcome's table of effects, and add the columns `outcome` and `p_adjusted`."""
    table = pd.concat(tables, names=["outcome"]).reset_index(level=0)
    # All tables list the same groups and effects in order, so adjust each row across the outcomes.
    adjusted = table.groupby(level=0)["p_value"].transform(lambda p: holm(p.to_numpy()))
    table.insert(list(table.columns).index("p_value") + 1, "p_adjusted", adjusted.to_numpy())
    return table.reset_index(drop=True)


def merge_findings(by_outcome: Mapping[str, Sequence[Finding]]) -> list[Finding]:
    """Merge the warnings of several outcomes. A warning that only some have names its outcome.

    A design check that fails for every outcome is reported once, with the first outcome's figures.
    """
    codes = [{finding.code for finding in findings} for findings in by_outcome.values()]
    given_once = {"design_check"}.intersection(*codes)
    merged = []
    for name, findings in by_outcome.items():
        for finding in findings:
            is_shared = all(finding in others for others in by_outcome.values())
            if not is_shared and finding.code not in given_once:
                headline, subject = f"{finding.headline} (for {name})", f"{name}: {finding.subject}"
                finding = Finding(finding.code, headline, finding.detail, subject)
            merged.append(finding)
    return unique_findings(merged)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Return Holm's (1979) step-down p-values, which hold under any dependence between the tests.

    A missing p-value stays missing, and does not count as a test.
    """
    order = p_values.argsort()[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)
