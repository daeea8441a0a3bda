"""Describe, in notes, warnings and errors, which units and edges an analysis includes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from nct_torch.data.sample import Sample
from nct_torch.design.exposure import NAMED_CELLS, Cell, Exposure, cells_of
from nct_torch.design.interface import Design
from nct_torch.design.sampled import Sampled, Simulated
from nct_torch.errors import Finding, InputError, some
from nct_torch.inputs.building import Layout
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.study import Study
from nct_torch.inputs.treatments import suspected_missing_codes
from nct_torch.kernels.tensors import take

_NOTABLE_DIFFERENCE = 0.25  # Report a covariate if trimmed units differ by over 0.25 SD in it.


def check_someone_is_exposed(possible_cells: Sequence[Cell], exposure: Exposure) -> None:
    """Refuse an experiment in which no unit can be exposed, since that is usually a mistake."""
    if not any(level for _, level in possible_cells):
        raise InputError(
            f"No unit is eligible: none can be exposed under {exposure!r}. Check that the edges "
            "match the units, and try another exposure. To estimate the treatment effect alone, "
            "give required_cells=[(0, 0), (1, 0)]."
        )


def check_someone_is_eligible(sample: Sample, design: Design) -> None:
    """Refuse a sample without eligible units, and say which options would make some eligible."""
    probabilities, study = sample.probabilities, sample.study
    if study.required_cells is None:
        check_someone_is_exposed(probabilities.possible_cells, study.exposure)
    if len(sample.unit):
        return
    observed = sample.for_population("with_outcome")
    if not len(observed.unit):
        raise InputError(
            "No unit is eligible: none is counted with an outcome and a positive weight."
        )
    opening = f"No unit is eligible: under {design!r} and {study.exposure!r}, none"
    unit_type = take(probabilities.unit_type, observed.unit)
    if (best := float(take(probabilities.log_smallest, unit_type).max().exp())) > 0:
        raise InputError(
            f"{opening} has every required cell's probability at "
            f"min_probability={study.min_probability:g} or more. The best has {best:.3g}. Lower "
            "it, or choose another exposure."
        )
    is_possible = probabilities.log_probability.isfinite()[unit_type]
    patterns, sizes = is_possible.unique(dim=0, return_counts=True)
    lines = [
        f"{opening} can be in all of the cells {some(probabilities.required_cells, 20)}. "
        "Analyse one group at a time:"
    ]
    for size, pattern in sorted(zip(sizes.tolist(), patterns.tolist(), strict=True))[::-1][:8]:
        cells = [cell for cell, kept in zip(cells_of(study.exposure), pattern, strict=True) if kept]
        fix = f". Give required_cells={cells}" if len(cells) > 1 else ""
        lines.append(f"- {size:,} units can be in {some(cells, 20)}: {_list_effects(cells)}{fix}")
    raise InputError("\n".join(lines))


def _list_effects(cells: Sequence[Cell]) -> str:
    names = [name for name, needed in NAMED_CELLS.items() if set(needed) <= set(cells)]
    return ", ".join(names) or "no named effect"


def _is_trimmed(sample: Sample) -> Tensor:
    """Return a mask of the units that are ineligible only because of `min_probability`."""
    probabilities = sample.probabilities
    is_possible = take(probabilities.log_smallest.isfinite(), probabilities.unit_type)
    return sample.for_population("with_outcome").counted & is_possible & ~probabilities.eligible


def count_units_left_out(sample: Sample) -> dict[str, int]:
    """Return the number of units that the user's options leave out, by reason."""
    study = sample.study
    counts = {"units with no outcome": study.count_missing_outcomes()}
    if study.min_probability:
        counts["units below min_probability"] = int(_is_trimmed(sample).sum())
    if study.analysed is not None:
        counts["units not counted"] = int((~study.analysed).sum())
    return counts


def reasons_for_doubt(study: Study, layout: Layout) -> list[Finding]:
    """Return the warnings shown with every analysis. The design is checked in replicate 0 only."""
    first = study if len(study.replicate_bounds) == 2 else study.part(0, 1)
    about_design = first.law.warnings(first.network)
    return [*layout.warnings, *suspected_missing_codes(study.outcome), *about_design]


def input_warnings(study: Study, layout: Layout, design: Design) -> list[Finding]:
    """Return the warnings to issue when an experiment or a batch is built."""
    findings = []
    if counts := {reason: sum(counts) for reason, counts in layout.dropped_edges.items()}:
        where = " in all replicates" if len(study.replicate_bounds) > 2 else ""
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
        headline = f"Dropped {sum(counts.values()):,} edges{where}: {reasons}"
        detail = f"{len(study.network.ego):,} links remain."
        findings.append(Finding("dropped_edges", headline, detail))
    if n_missing := study.count_missing_outcomes():
        headline = f"Left out {n_missing:,} units whose outcome is missing"
        findings.append(Finding("missing_outcomes", headline, "They still expose their friends."))
    findings += reasons_for_doubt(study, layout)
    if isinstance(study.law, Simulated) and not isinstance(design, Sampled):
        headline = (
            f"{design!r} with {study.exposure!r} has no exact formula, so probabilities are "
            f"simulated from {study.law.draws:,} draws"
        )
        detail = "diagnostics() gives the Monte Carlo error; more `draws` lower it."
        findings.append(Finding("simulated_probabilities", headline, detail))
    return findings


def population_notes(sample: Sample, layout: Layout) -> list[Finding]:
    """Return notes on what was assumed about the network, and on whom the results describe."""
    study, network = sample.study, sample.study.network
    notes = []
    if network.complete:
        headline = (
            "There is no network: everyone in a cluster is taken to reach everyone else in it"
        )
        notes.append(Finding("no_network", headline))
    if layout.community_library is not None:
        headline = (
            f"The network's {network.clusters:,} Louvain communities, found by "
            f"{layout.community_library}, stand in for clusters"
        )
        notes.append(Finding("communities", headline))
    if layout.keeps_crossing_ties:
        crosses = take(network.cluster, network.ego) != take(network.cluster, network.alter)
        share = int(crosses.sum()) / max(len(crosses), 1)
        notes.append(Finding("crossing_ties", f"{share:.1%} of the ties run between clusters"))
    if len(cells := sample.probabilities.required_cells) < sample.cells:
        cause = "are required" if study.required_cells else "are possible under this design"
        if not study.required_cells and cells != sample.probabilities.possible_cells:
            n_others = int((~sample.probabilities.eligible).sum())
            cause = f"are possible once {n_others:,} of the units are left out"
        headline = f"Only the cells {some(cells, 20)} {cause}, which gives {_list_effects(cells)}"
        notes.append(Finding("required_cells", headline))
    if study.min_probability and (is_trimmed := _is_trimmed(sample)).any():
        notes.append(_trimming_note(sample, is_trimmed))
    if study.analysed is not None and (n_counted := int(study.analysed.sum())) < network.size:
        headline = f"Only {n_counted:,} of the {network.size:,} units are counted"
        notes.append(Finding("counted_units", headline, "The others still expose their friends."))
    if study.survey_weight is not None:
        notes.append(Finding("survey_weights", "Units count by their survey weights"))
    return notes


def _trimming_note(sample: Sample, is_trimmed: Tensor) -> Finding:
    """Say how many units `min_probability` left out, and how they differ from the others."""
    table = compare_units(sample, is_trimmed)
    notable = table[table["difference"].abs() > _NOTABLE_DIFFERENCE]
    notable = notable.sort_values("difference", key=abs, ascending=False).head(4)
    means = ", ".join(
        f"{row.covariate} {row.left_out:.3g} against {row.kept:.3g}" for row in notable.itertuples()
    )
    count = int(is_trimmed.sum())
    share = count / (count + int(sample.eligible.sum()))
    headline = (
        f"min_probability={sample.study.min_probability:g} left out {count:,} units ({share:.0%}), "
        "and the results describe the others"
    )
    detail = f"Those left out differ in their means: {means}." if means else "No mean differs much."
    return Finding("min_probability", headline, detail)


def compare_units(sample: Sample, is_left_out: Tensor) -> pd.DataFrame:
    """Compare the mean degrees and covariates of the eligible and the `is_left_out` units."""
    study, schema = sample.study, sample.study.schema
    columns = {"out_degree": study.network.out_degree, "in_degree": study.network.in_degree}
    for name, labels, values in zip(schema.names, schema.categories, study.covariates, strict=True):
        if labels is None:
            columns[name] = values
        else:
            columns |= {f"{name} = {label}": values == code for code, label in enumerate(labels)}
    frame = pd.DataFrame({name: to_numpy(values.double()) for name, values in columns.items()})
    kept, left_out = frame[to_numpy(sample.eligible)], frame[to_numpy(is_left_out)]
    pooled_sd = np.sqrt((kept.var(ddof=0) + left_out.var(ddof=0)) / 2)
    gap = left_out.mean() - kept.mean()
    difference = gap.mask(gap != 0, gap / pooled_sd)
    table = pd.DataFrame(
        {"kept": kept.mean(), "left_out": left_out.mean(), "difference": difference}
    )
    return table.rename_axis("covariate").reset_index()
