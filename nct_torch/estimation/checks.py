"""The checks that a referee asks for, gathered in one table."""

import dataclasses
import math
from dataclasses import dataclass

import pandas as pd
import scipy.special
import torch

from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.design.exposure import AssignedArm, Exposure, ExposureMap
from nct_torch.errors import Finding
from nct_torch.estimation.attrition import cell_weights, measure_attrition
from nct_torch.estimation.contrasts import named_within
from nct_torch.estimation.groups import effects_in_groups, effects_table, read_groups
from nct_torch.estimation.randomization import (
    CHECK_LEVEL,
    assigned_units,
    covariate_columns,
    measure_imbalance,
)

_BALANCE_DRAWS = 499
# We suspect that a survey limited how many friends a unit could name if at least this number of
# units, and at least this share of all units, have the largest out-degree.
_MIN_UNITS_AT_CAP = 10
_MIN_SHARE_AT_CAP = 0.05
_LOST_TIES = ("to unknown units", "across clusters")  # The reasons for dropping a real tie.


@dataclass(frozen=True)
class _Row:
    check: str
    subject: str
    estimate: float = math.nan
    std_error: float = math.nan
    p_value: float = math.nan
    passed: bool = True
    note: str = ""


_Section = tuple[list[_Row], list[Finding]]


@torch.inference_mode()
def check(experiment: Experiment) -> pd.DataFrame:
    """Check an experiment's design, balance, attrition, exposure and network.

    The table has the columns `check`, `subject`, `estimate`, `std_error`, `p_value`, `passed` and
    `note`. Its `attrs["failures"]` state each failed check in words, and its `attrs["notes"]` say
    what else a reader should know. The column `check` is one of:

    - `"design"`: the sum of a cell's weights divided by the number of units. It should be 1, and
      fails when it is more than 4 standard errors from that.
    - `"balance"`: the largest difference in a covariate between cells, with a randomisation
      p-value. The row `"all covariates"` is the overall test, which fails at the 1% level. A
      covariate fails only if it alone would fail that test.
    - `"attrition"`: the share of missing outcomes in each cell, a test that fails at the 1% level,
      and Lee's bounds on each effect.
    - `"exposure"`: Hájek estimates with `variance="auto"`, first under the experiment's exposure
      and then under similar exposures, such as one with a higher or lower threshold.
    - `"network"`: the share of units that name the most friends allowed, and of ties dropped.

    The exposure and network checks are for information, and always pass. Checks that need
    treatments or outcomes are left out when the experiment lacks them.

    Args:
        experiment: the data, with or without outcomes.

    Example:
        >>> table = nct.check(nct.simulate()[0])
        >>> table.check.unique().tolist(), bool(table.passed.all())
        (['design', 'balance', 'attrition', 'exposure', 'network'], True)
    """
    check_is_experiment(experiment, planned=True)
    sections = []
    if experiment.has_treatment:
        sections += [_check_design(experiment), _check_balance(experiment)]
    if not experiment.planned:
        sections += [_check_attrition(experiment), _compare_exposures(experiment)]
    sections += [_check_nomination_cap(experiment), _check_dropped_ties(experiment)]

    rows = [dataclasses.astuple(row) for section_rows, _ in sections for row in section_rows]
    table = pd.DataFrame(rows, columns=[field.name for field in dataclasses.fields(_Row)])
    table.attrs = {"failures": [], "notes": []}
    for section_rows, findings in sections:
        table.attrs["notes" if all(row.passed for row in section_rows) else "failures"] += findings
    return table


def _check_design(experiment: Experiment) -> _Section:
    rows = []
    for cell in experiment.diagnostics().to_dict("records"):
        ratio, z = cell["weight_ratio"], cell["z"]
        note = f"The cell has {cell['n']:,} units."
        std_error = (ratio - 1) / z if z else math.nan
        p_value = 2 * scipy.special.ndtr(-abs(z))
        subject = f"cell {cell['cell']}"
        rows.append(_Row("design", subject, ratio, std_error, p_value, cell["passed"], note))
    failed = ", ".join(f"{row.estimate:.2f} in {row.subject}" for row in rows if not row.passed)
    if not failed:
        return rows, []
    detail = (
        "Each cell's weights should sum to the number of eligible units, but the ratio is "
        f"{failed}. The declared design is unlikely to have produced these data, so any estimate "
        "may be biased."
    )
    if experiment.study.count_missing_outcomes():
        detail += " Attrition that differs between the cells can also cause this."
    return rows, [Finding("design_check", "The design check fails", detail)]


def _check_balance(experiment: Experiment) -> _Section:
    sample = experiment.sample
    cells = experiment.required_cells
    names, columns = covariate_columns(experiment.study, assigned_units(sample)[0])
    if not names or len(cells) < 2:
        return [_Row("balance", "all covariates", note="There is no covariate to compare.")], []
    test = measure_imbalance(sample, columns, _BALANCE_DRAWS)
    weights = cell_weights(sample).T
    means = columns.nan_to_num() @ weights / ((~columns.isnan()).double() @ weights)

    rows = []
    for index, (name, cell_means) in enumerate(zip(names, means.tolist(), strict=True)):
        listed = ", ".join("none" if math.isnan(mean) else f"{mean:.3g}" for mean in cell_means)
        note = f"Compares {test.comparison[index]}. Means: {listed}."
        figures = test.difference[index], test.std_error[index], test.p_value[index]
        rows.append(_Row("balance", name, *figures, test.p_overall[index] > CHECK_LEVEL, note))
    p_value = float(test.p_overall.min())
    note = (
        f"This tests the largest standardised difference, and fails if p is at most {CHECK_LEVEL}. "
        f"The means below are for the cells {', '.join(map(str, cells))}."
    )
    overall = _Row(
        "balance", "all covariates", p_value=p_value, passed=p_value > CHECK_LEVEL, note=note
    )
    if overall.passed:
        return [overall, *rows], []
    detail = (
        "The cells differ by more than the design explains in "
        f"{', '.join(repr(row.subject) for row in rows if not row.passed)} (p = {p_value:.2g}). "
        "Check that the design is declared correctly, and that the covariates were measured before "
        'the treatment. `nct.estimate_effects` with estimator="adjusted" corrects for it.'
    )
    return [overall, *rows], [Finding("balance", "The covariates are not balanced", detail)]


def _check_attrition(experiment: Experiment) -> _Section:
    attrition = measure_attrition(experiment.sample)
    if attrition is None:
        return [_Row("attrition", "all cells", 0.0, note="No eligible unit lacks an outcome.")], []
    test = attrition.test
    note = f"Compares {test.comparison[0]}."
    figures = test.difference[0], test.std_error[0], test.p_value[0]
    rows = [_Row("attrition", "all cells", *figures, attrition.passed, note)]
    for cell, rate in attrition.rates.items():
        rows.append(_Row("attrition", f"cell {cell}", *rate, note="The share that is missing."))
    note = "Lee's bound, for units that respond in both cells."
    for effect, bounds in attrition.bounds.items():
        for side, bound in zip(("lower", "upper"), bounds, strict=True):
            rows.append(_Row("attrition", f"{effect}, {side} bound", *bound, note=note))
    return rows, attrition.findings()


def _neighbouring_exposures(exposure: Exposure) -> list[Exposure]:
    """Return similar exposure mappings: lower cuts, higher cuts, and shares in place of counts.

    If `exposure` already uses the share of treated neighbours, the last mapping uses their count.
    """
    if isinstance(exposure, AssignedArm):
        return []
    step = 0.25 if exposure.share else min(1, exposure.cuts[0])
    ranks = range(1, len(exposure.cuts) + 1)
    options = [([cut + shift for cut in exposure.cuts], exposure.share) for shift in (-step, step)]
    if exposure.share:
        options.append((list(ranks), False))
    else:
        options.append(([rank / (len(ranks) + 1) for rank in ranks], True))
    return [
        Exposure(cuts, over=exposure.over, share=share)
        for cuts, share in options
        if cuts[0] > 0 and (cuts[-1] <= 1 or not share)
    ]


def _describe(exposure: Exposure) -> str:
    """Return a short name, such as "threshold 2" or "threshold 50%"."""
    if isinstance(exposure, AssignedArm):
        return "assigned arm"
    cuts = [f"{100 * cut:.3g}%" if exposure.share else f"{cut:g}" for cut in exposure.cuts]
    return f"threshold{'s' * (len(cuts) > 1)} {' and '.join(cuts)}"


def _average_effects(experiment: Experiment, exposure: Exposure) -> dict[str, _Row]:
    """Return a row for the treatment effect and one for the spillover under `exposure`."""
    study = experiment.study
    available = named_within(experiment.required_cells)
    effects = [effect for effect in available if str(effect) in ("treatment", "spillover")]
    effects = effects or available
    if exposure != experiment.exposure:
        if study.exact and not study.law.has_formula(ExposureMap(exposure, study.network)):
            return {}
        required_cells = tuple(experiment.required_cells)
        study = dataclasses.replace(study, exposure=exposure, required_cells=required_cells)
        experiment = Experiment.of_study(study, experiment.design)
    n_eligible = len(experiment.sample.unit)
    if not n_eligible or not effects:
        return {"": _Row("exposure", _describe(exposure), note="No effect can be estimated.")}

    group, labels = read_groups(experiment, None)
    estimates, _ = effects_in_groups(
        experiment, group, 1, effects, "hajek", "auto", with_warnings=False
    )
    rows = {}
    for row in effects_table(estimates, labels, effects, 0.95).to_dict("records"):
        note = f"Hájek, on {n_eligible:,} units{': ' if row['note'] else ''}{row['note']}."
        figures = row["estimate"], row["std_error"], row["p_value"]
        subject = f"{row['effect']}, {_describe(exposure)}"
        rows[row["effect"]] = _Row("exposure", subject, *figures, note=note)
    return rows


def _compare_exposures(experiment: Experiment) -> _Section:
    """Warn if a significant effect loses significance or changes sign under a similar exposure."""
    exposures = [experiment.exposure, *_neighbouring_exposures(experiment.exposure)]
    by_exposure = {exposure: _average_effects(experiment, exposure) for exposure in exposures}
    findings = []
    for effect, declared in by_exposure[experiment.exposure].items():
        weaker = [
            f"{row.estimate:.3g} (standard error {row.std_error:.2g}) with {_describe(exposure)}"
            for exposure, rows in by_exposure.items()
            if (row := rows.get(effect))
            and (row.p_value > 0.05 or row.estimate * declared.estimate < 0)
        ]
        if declared.p_value <= 0.05 and weaker:
            headline = f"The evidence for the {effect} effect depends on the choice of exposure"
            detail = f"The estimate is {declared.estimate:.3g}, but {' and '.join(weaker)}."
            findings.append(Finding("exposure_sensitivity", headline, detail, effect))
    return [row for rows in by_exposure.values() for row in rows.values()], findings


def _check_nomination_cap(experiment: Experiment) -> _Section:
    """Look for a survey's limit on named friends.

    Its signs are that many units have the largest out-degree, and that some in-degree is larger.
    """
    network = experiment.study.network
    if network.complete:
        note = "There is no network, so everyone in a cluster is taken to reach everyone else."
        return [_Row("network", "nomination cap", note=note)], []
    cap = int(network.out_degree.max())
    n_at_cap = int((network.out_degree == cap).sum())
    share = n_at_cap / network.size
    is_pile = n_at_cap >= _MIN_UNITS_AT_CAP and share >= _MIN_SHARE_AT_CAP
    if not is_pile or int(network.in_degree.max()) <= cap:
        note = f"The most ties that a unit has is {cap:,}, and there is no sign of a cap."
        return [_Row("network", "nomination cap", share, note=note)], []
    finding = Finding(
        "nomination_cap",
        f"Nominations seem to be capped at {cap:,}, which {share:.0%} of the units reach",
        "Those units may have friends whom they could not name. The spillover is then the effect "
        "of a named friend's treatment, with unnamed friends treated at the experiment's usual "
        "rate in both cells. It can be smaller than the effect of any friend's treatment.",
    )
    return [_Row("network", "nomination cap", share, note=str(finding))], [finding]


def _check_dropped_ties(experiment: Experiment) -> _Section:
    network = experiment.study.network
    if network.complete:
        return [], []
    counts = {reason: experiment.dropped.get(f"edges {reason}", 0) for reason in _LOST_TIES}
    if not (n_dropped := sum(counts.values())):
        note = "No tie to another person was dropped."
        return [_Row("network", "dropped ties", 0.0, note=note)], []
    # Dropped and kept ties are both counted as the user listed them: once, or in both directions.
    share = n_dropped / (n_dropped + experiment.n_listed_edges)
    listed = " and ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
    detail = (
        "The spillover is the effect of a treated friend among the ties that were kept. A unit "
        "that counts as unexposed may have a treated friend through a dropped tie, so the effect "
        "of any treated friend can be larger."
    )
    if counts["to unknown units"]:
        detail += (
            " If those people were randomised too and their treatments are known, add them to the "
            "units without an outcome, and use `count` to analyse only the others."
        )
    finding = Finding("dropped_ties", f"{share:.1%} of the ties were dropped ({listed})", detail)
    return [_Row("network", "dropped ties", share, note=str(finding))], [finding]
