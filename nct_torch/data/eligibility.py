"""Population the results describe, in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from nct_torch.data.sample import Sample
from nct_torch.design.exposure import Cell, Exposure, cells_of
from nct_torch.design.named_effects import NAMED_CELLS
from nct_torch.errors import InputError, some
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.tensors import take

_NOTABLE = 0.25  # standard deviations between the means of those kept and those left out


def check_required_cells(given: Any, exposure: Exposure) -> tuple[Cell, ...] | None:
    if given is None:
        return None
    cells = cells_of(exposure)
    try:
        wanted = {tuple(to_numpy(cell)) for cell in given}
    except TypeError:
        wanted = set()
    if len(wanted) < 2 or not wanted <= set(cells):
        raise InputError(
            f"required_cells must list two or more of the cells {some(cells, 20)}, as in "
            f"[(0, 0), (0, 1)]; not {given!r}."
        )
    return tuple(cell for cell in cells if cell in wanted)


def check_someone_is_exposed(possible: Sequence[Cell], exposure: Exposure) -> None:
    """That nobody can be is far more often a mistake than a design."""
    if not any(level for _, level in possible):
        raise InputError(
            f"No unit is eligible: none can be exposed under {exposure!r}. Check that the edges "
            "match the units, and try another exposure. To estimate the treatment effect alone, "
            "give required_cells=[(0, 0), (1, 0)]."
        )


def _effects_among(cells: Sequence[Cell]) -> str:
    names = [name for name, own in NAMED_CELLS.items() if set(own) <= set(cells)]
    return ", ".join(names) or "no named effect"


def nobody_is_eligible(sample: Sample, mechanism: str) -> InputError:
    """The refusal, with the groups of units that there are."""
    probabilities, study = sample.probabilities, sample.study
    observed = sample.for_population("with_outcome")
    if not len(observed.unit):
        return InputError("No unit is eligible: none has an outcome and a positive weight.")
    unit_type = take(probabilities.unit_type, observed.unit)
    if (best := float(take(probabilities.log_smallest, unit_type).max().exp())) > 0:
        return InputError(
            f"No unit is eligible: under {mechanism}, none has every required cell's probability "
            f"at min_probability={study.min_probability:g} or more. The best has {best:.3g}. Lower "
            "it, or choose another exposure."
        )
    patterns, sizes = probabilities.log_probability.isfinite()[unit_type].unique(
        dim=0, return_counts=True
    )
    lines = []
    for size, pattern in sorted(zip(sizes.tolist(), patterns.tolist(), strict=True), reverse=True):
        cells = [cell for cell, kept in zip(cells_of(study.exposure), pattern, strict=True) if kept]
        option = f". Give required_cells={cells}" if len(cells) > 1 else ""
        lines.append(
            f"- {size:,} units can be in {some(cells, 20)}: {_effects_among(cells)}{option}"
        )
    heading = (
        f"No unit is eligible: under {mechanism}, none can be in all of the cells "
        f"{some(probabilities.required_cells, 20)}. Analyse one group at a time:"
    )
    return InputError("\n".join([heading, *lines[:8]]))


def cells_note(sample: Sample) -> list[str]:
    probabilities = sample.probabilities
    required = probabilities.required_cells
    if len(required) == sample.cells:
        return []
    cause = "are required" if sample.study.required_cells else "are possible under this design"
    return [f"Only the cells {some(required, 20)} {cause}, which gives {_effects_among(required)}."]


def _trimmed(sample: Sample) -> torch.Tensor:
    """Those who would be eligible but for `min_probability`."""
    probabilities = sample.probabilities
    possible = take(probabilities.log_smallest.isfinite(), probabilities.unit_type)
    return sample.for_population("with_outcome").counted & possible & ~probabilities.eligible


def trimming_note(sample: Sample) -> tuple[int, list[str]]:
    """How many `min_probability` left out, and a sentence on how they differ from those kept."""
    if not sample.study.min_probability or not (count := int((out := _trimmed(sample)).sum())):
        return 0, []
    table = compare_units(sample, out)
    notable = table[table["difference"].abs() > _NOTABLE]
    notable = notable.sort_values("difference", key=abs, ascending=False).head(4)
    means = ", ".join(
        f"{row.covariate} {row.left_out:.3g} against {row.kept:.3g}" for row in notable.itertuples()
    )
    share = count / (count + int(sample.eligible.sum()))
    return count, [
        f"min_probability={sample.study.min_probability:g} left out {count:,} units ({share:.0%}), "
        "and the results describe the others. "
        + (f"Those left out differ in their means: {means}." if means else "No mean differs much.")
    ]


def compare_units(sample: Sample, left_out: torch.Tensor) -> pd.DataFrame:
    """The means of the degrees and covariates among the eligible and among some others."""
    study = sample.study
    columns = {"out_degree": study.network.out_degree, "in_degree": study.network.in_degree}
    for name, labels, values in zip(
        study.schema.names, study.schema.categories, study.covariates, strict=True
    ):
        if labels is None:
            columns[name] = values
        else:
            columns |= {f"{name} = {label}": values == code for code, label in enumerate(labels)}
    frame = pd.DataFrame({name: to_numpy(values.double()) for name, values in columns.items()})
    kept = frame[to_numpy(sample.eligible)]
    others = frame[to_numpy(left_out)]
    spread = np.sqrt((kept.var(ddof=0) + others.var(ddof=0)) / 2)
    gap = others.mean() - kept.mean()
    table = {
        "kept": kept.mean(),
        "left_out": others.mean(),
        "difference": gap.mask(gap != 0, gap / spread),
    }
    return pd.DataFrame(table).rename_axis("covariate").reset_index()
