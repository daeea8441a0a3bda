"""Read what the experiment recorded for each unit: its treatment, take-up and outcome."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch.errors import Finding, InputError, some, warn
from nct_torch.inputs.columns import UnitTable, column_of, describe_source
from nct_torch.inputs.labels import encode, identity, locate
from nct_torch.inputs.schema import Schema
from nct_torch.inputs.study import Study
from nct_torch.kernels.tensors import sum_by

# Numbers that surveys use for a missing answer, such as 99, 98, 97, -999 and 888.
_MISSING_CODES = [
    sign * code
    for sign in (1, -1)
    for code in [10**length - below for length in range(1, 7) for below in (1, 2, 3)]
    + [int(digit * length) for digit in "678" for length in (2, 3, 4)]
]
# Warn of such a number if its distance from the other outcomes exceeds this many times their range.
_FAR_IN_RANGES = 3
# A column that equals the treatment is refused only if about this many random draws decided the
# treatment. With fewer, a valid 0/1 column could match it by chance.
_MIN_INDEPENDENT_DRAWS = 30


def binary_treatment(table: UnitTable, treatment: Any, treated_value: Any, schema: Schema) -> Any:
    """Return the treatment of a two-arm design, recoded to 0 and 1 if `treated_value` is given.

    `treated_value` is one of the column's values, or its label in `schema.value_labels`.
    """
    if treated_value is None and (numbers := table.numeric(treatment, "treatment")) is not None:
        low, high = numbers.aminmax()
        if low >= 0 and high <= 1:
            return treatment
    values = table.series(treatment, "treatment")
    column = treatment if isinstance(treatment, str) else str(values.name)
    subject = describe_source(treatment, "treatment")
    codes, labels = encode(values, subject)
    value_labels = schema.value_labels.get(column, {})
    listing = _list_values(labels, value_labels)
    if treated_value is None:
        if len(labels) == 2 and (locate(labels, [0, 1]) < 0).any():
            raise InputError(
                f"{subject} is not 0 or 1, but {listing}. Recode it, or say which value means "
                f"treated, as in treated_value={labels[1]!r}."
            )
        return treatment
    table.refuse_rows(codes < 0, treatment, "treatment", "is missing", "Fill it in")
    if len(labels) > 2:
        raise InputError(
            f"{subject} has {len(labels):,} values ({listing}), and `treated_value` tells only two "
            "apart. Correct them, or use MultiArm for several arms."
        )
    file_codes = table.frame.attrs.get("value_codes", {}).get(column, {})
    treated_code = _find_value(treated_value, labels, value_labels, file_codes, subject)
    return (codes == treated_code).astype(np.int64)


def has_value(units: pd.DataFrame, column: str, values: Sequence[Any]) -> np.ndarray:
    """Return 1.0 where a column has one of the `values`, 0.0 where not, and NaN where missing."""
    subject = f"The column {column!r}"
    codes, labels = encode(column_of(units, column, "units"), subject)
    value_labels = units.attrs.get("value_labels", {}).get(column, {})
    file_codes = units.attrs.get("value_codes", {}).get(column, {})
    wanted = [_find_value(value, labels, value_labels, file_codes, subject) for value in values]
    return np.where(codes < 0, np.nan, np.isin(codes, wanted))


def _list_values(values: list[Any], value_labels: dict[Any, str]) -> str:
    def with_label(value: Any) -> str:
        text = value_labels.get(identity(value)[1])
        return repr(value) if text is None else f"{value!r} ({text})"

    return ", ".join(map(with_label, values[:10]))


def _find_value(
    value: Any,
    distinct: list[Any],
    value_labels: dict[Any, str],
    file_codes: dict[Any, Any],
    subject: str,
) -> int:
    """Return the position of a value, or of a value label, among a column's `distinct` values.

    If the column was recoded on reading, `file_codes` maps each code in the file to its new value.
    """
    if np.ndim(value):
        raise InputError(f"One value means treated, not {value!r}. For several, use MultiArm.")
    listing = _list_values(distinct, value_labels)
    recoded = file_codes.get(identity(value)[1], value)
    if identity(recoded) != identity(value) and locate([value], distinct)[0] >= 0:
        raise InputError(
            f"{subject} was recoded on reading, so {value!r} means one thing in the file and "
            f"another in the table, which has {listing}. Give the value's label."
        )
    value = recoded
    as_number = {"true": 1, "yes": 1, "false": 0, "no": 0}.get(str(value).casefold(), value)
    rules_by_priority: list[Callable[[Any], bool]] = [
        lambda candidate: identity(candidate) == identity(value) or str(candidate) == str(value),
        lambda candidate: value_labels.get(identity(candidate)[1]) == str(value),
        lambda candidate: value_labels.get(identity(value)[1]) == candidate,
        lambda candidate: identity(candidate) == identity(as_number),
    ]
    for matches in rules_by_priority:
        positions = [position for position, candidate in enumerate(distinct) if matches(candidate)]
        if len(positions) == 1:
            return positions[0]
    raise InputError(f"{subject} has no value {some([value])}. Choose from {listing}.")


def read_indicator(table: UnitTable, source: Any, role: str, *, missing: bool = False) -> Tensor:
    """Read a 0 or 1 for each unit. NaN is also allowed if `missing` is True."""
    values = table.numbers(source, role, missing=missing)
    is_other = (values != 0) & (values != 1) & ~values.isnan()
    table.refuse(is_other, source, role, "is not 0 or 1", "Recode it")
    return values


def read_outcome(table: UnitTable, source: Any, analysed: Tensor | None, drop: bool) -> Tensor:
    """Read the outcomes. Unless `drop` is True, refuse a missing outcome of an analysed unit."""
    fix = "Fill it in, or leave these units out with missing_outcome='drop'"
    outcome = table.numbers(source, "outcome", missing=drop or analysed is not None, fix=fix)
    if analysed is not None and not drop:
        table.refuse(outcome.isnan() & analysed, source, "outcome", "is missing", fix)
    return outcome


def read_takeup(table: UnitTable, source: Any, outcome: Tensor, analysed: Tensor | None) -> Tensor:
    """Read the 0/1 take-up. It may be missing, and becomes 0, for units that are not analysed."""
    takeup = read_indicator(table, source, "take-up", missing=True)
    is_needed = ~outcome.isnan() if analysed is None else ~outcome.isnan() & analysed
    fix = "Fill it in, or make these units' outcomes missing too"
    table.refuse(takeup.isnan() & is_needed, source, "take-up", "is missing", fix)
    return takeup.nan_to_num().to(outcome.dtype)


def suspected_missing_codes(outcome: Tensor) -> list[Finding]:
    """Return a warning if outcomes such as -99 or 999 lie far away from all the others."""
    values = outcome[~outcome.isnan()] if outcome.sum().isnan() else outcome
    if not len(values) or not {*torch.stack(values.aminmax()).tolist()} & {*_MISSING_CODES}:
        return []
    distinct, counts = values.unique(return_counts=True)
    is_code = torch.isin(distinct, distinct.new_tensor(_MISSING_CODES))
    if (others := distinct[~is_code]).numel() < 2:
        return []
    low, high = float(others.min()), float(others.max())
    margin = _FAR_IN_RANGES * (high - low)
    is_far = (distinct < low - margin) | (distinct > high + margin)
    is_suspect = is_code & (is_far | ((distinct <= -9) & (low >= 0)))
    if not is_suspect.any():
        return []
    codes = " or ".join(f"{code:g}" for code in distinct[is_suspect].tolist())
    rest = distinct[~is_suspect]
    headline = (
        f"The outcome is {codes} for {int(counts[is_suspect].sum()):,} units, and otherwise lies "
        f"from {float(rest.min()):g} to {float(rest.max()):g}"
    )
    detail = (
        "If that is a code for a missing value, declare it with `missing` when you read the file, "
        "and use missing_outcome='drop'."
    )
    return [Finding("missing_codes", headline, detail)]


@dataclass(frozen=True)
class PostTreatmentGuard:
    """Stops the treatment, take-up or outcome from being used as if it were fixed in advance.

    The estimators are unbiased only if probabilities, predictions, groups, weights and costs do not
    depend on the treatments that were drawn. `columns` maps the names of the treatment, take-up
    and outcome columns to their roles.
    """

    study: Study
    columns: dict[str, str]

    def __call__(self, source: Any, role: str, values: Tensor | None) -> None:
        """Refuse a post-treatment column, recognised by its name or by its `values` if given."""
        subject = describe_source(source, role)
        if isinstance(source, str) and source in self.columns:
            raise _post_treatment_error(subject, self.columns[source])
        if values is None or torch.equal(*values.aminmax()):
            return
        if self._is_treatment(values):
            raise _post_treatment_error(subject, "treatment")
        outcome = self.study.outcome
        if torch.equal(values.to(outcome.dtype), outcome):
            # Outcomes that were simulated without noise can be predicted exactly, so only warn.
            headline = f"{subject} equals the outcome for every unit"
            detail = "Unless it was known before treatment, the estimates are biased."
            warn(Finding("post_treatment_input", headline, detail, role))

    def _is_treatment(self, values: Tensor) -> bool:
        """Return whether the values match the treatment, or its opposite, too well to be chance."""
        treated = (self.study.own_treatment == 1).double()
        if not torch.equal(values, treated) and not torch.equal(values, 1 - treated):
            return False
        network = self.study.network
        n_treated = sum_by(treated, network.cluster, network.clusters)
        n_control = network.bounds.diff() - n_treated
        within_clusters = torch.minimum(n_treated, n_control).sum()
        between_clusters = torch.minimum((n_treated == 0).sum(), (n_control == 0).sum())
        return bool(within_clusters + between_clusters >= _MIN_INDEPENDENT_DRAWS)


def _post_treatment_error(subject: str, role: str) -> InputError:
    return InputError(
        f"{subject} holds the observed {role}, which would bias the estimates. Give values that "
        "were fixed before the treatment was assigned."
    )
