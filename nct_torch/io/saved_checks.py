"""Checks that a saved fit is valid before it is used. A failed check raises a `ValueError`.

The file's checksum is not enough, because someone who edits the file can recompute it.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from nct_torch.estimation.estimates import Note
from nct_torch.inputs.schema import Schema
from nct_torch.tree.nodes import RIGHT, UNSEEN, FittedTrees, Stop

DEEPEST = 500
FARTHEST_DAY = 10**7  # Dates further from 1970 than this many days cannot be printed.

# Each key gives the type and number of axes that the named tensors must have. "whole" is integer,
# "flag" is boolean and "real" is float. For other tensors, only the number of rows is checked.
_FIELDS = {
    ("whole", 1): "left_offset depth feature stop n_discovery n size dominant checksum "
    "checksum_version",
    ("whole", 2): "sides note cell_n",
    ("flag", 1): "missing_left missing_seen larger_left binary by_variance pairwise",
    ("real", 1): "cutoff gain p_value margin",
    ("real", 2): "estimate std_error df cell_mean detectable",
    ("real", 3): "wald ratio_terms selection",
}
_FORM = {name: form for form, names in _FIELDS.items() for name in names.split()}
_PER_EFFECT = (
    "estimate",
    "std_error",
    "df",
    "note",
    "wald",
    "ratio_terms",
    "selection",
    "detectable",
)
_LAST_AXIS = {"wald": 3, "ratio_terms": 2, "selection": 3}


def require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(what)


def is_list_of(values: Any, kinds: Any) -> bool:
    return isinstance(values, list) and all(isinstance(value, kinds) for value in values)


def _form(tensor: Tensor) -> tuple[str, int]:
    if tensor.dtype == torch.bool:
        return "flag", tensor.dim()
    return "real" if tensor.is_floating_point() else "whole", tensor.dim()


def _check_fields(record: Mapping[str, Tensor], rows: int, effects: int) -> None:
    for name, tensor in record.items():
        require(tensor.shape[:1] == (rows,), f"{name} does not have {rows} rows")
        require(_form(tensor) == _FORM.get(name, _form(tensor)), f"{name} has the wrong type")
        if name in _PER_EFFECT:
            require(tensor.shape[1] == effects, f"{name} does not have {effects} effects")
        if name in _LAST_AXIS:
            require(tensor.shape[2] == _LAST_AXIS[name], f"{name} has the wrong width")
        if _FORM.get(name) == ("whole", 1) and name != "stop":
            require(tensor.dtype == torch.int64, f"{name} has the wrong type")


def _check_range(values: Tensor, low: int, high: int, name: str) -> None:
    require(((values >= low) & (values <= high)).all(), f"{name} is out of range")


def _check_structure(left_offset: Tensor, depth: Tensor, size: Tensor) -> None:
    """Check that each node except a root has exactly one parent, earlier in the same tree."""
    count = len(left_offset)
    _check_range(size, 1, count, "a tree's size")
    require(size.sum() == count, "the trees' sizes do not add up to their nodes")
    _check_range(left_offset, 0, count, "left_offset")
    _check_range(depth, 0, DEEPEST, "depth")
    end = size.cumsum(0)
    root = end - size
    split = left_offset.nonzero()[:, 0]
    left = split + left_offset[split]
    require((left + 1 < end.repeat_interleave(size)[split]).all(), "a child is outside its tree")
    reached = torch.cat([root, left, left + 1]).bincount(minlength=count)
    require((reached == 1).all(), "a node does not have one parent")
    steps = torch.stack([depth[left], depth[left + 1]]) - depth[split]
    require((depth[root] == 0).all() and (steps == 1).all(), "the depths do not follow the splits")


def _check_splits(nodes: Mapping[str, Tensor], schema: Schema) -> None:
    split = nodes["left_offset"] > 0
    _check_range(nodes["feature"], 0, max(len(schema.names) - 1, 0), "a covariate's number")
    _check_range(nodes["sides"], UNSEEN, RIGHT, "a category's side")
    require(nodes["sides"].shape[1] == schema.most_categories, "sides has the wrong width")
    require(schema.names or not split.any(), "there are splits, but no covariates")
    require(torch.equal(split, nodes["stop"] == Stop.SPLIT), "a leaf is marked as a split")
    sends_left = (nodes["cutoff"] == torch.inf) & nodes["missing_left"]
    require((sends_left & (nodes["sides"] == UNSEEN).all(1))[~split].all(), "a leaf has a split")
    require((nodes["cutoff"] > -torch.inf).all(), "a cutoff is not a number")
    for feature in nodes["feature"][split].unique().tolist():
        name = schema.names[feature]
        on_feature = split & (nodes["feature"] == feature)
        unused = nodes["sides"][on_feature, len(schema.categories[feature] or ()) :]
        require((unused == UNSEEN).all(), f"a split on {name!r} has too many categories")
        cutoff = nodes["cutoff"][on_feature & nodes["cutoff"].isfinite()]
        if name in schema.dates:
            _check_range(cutoff, -FARTHEST_DAY, FARTHEST_DAY, f"a cutoff of {name!r}")
        elif name in schema.ordered:
            inside = (cutoff >= 0) & (cutoff < len(schema.ordered[name]) - 1)
            require(inside.all(), f"a cutoff of {name!r} is out of range")


def check_records(
    records: Mapping[str, Mapping[str, Tensor]], schema: Schema, effects: int
) -> None:
    """Check the saved tensors. Those in `records["trees"]` have a row per tree, others per node."""
    nodes = records["nodes"]
    trees = records["trees"]
    require(nodes["left_offset"].dim() == trees["size"].dim() == 1, "the nodes are not a list")
    require(len(trees["size"]), "there is no tree")
    for key, record in records.items():
        _check_fields(
            record, len(trees["size"] if key == "trees" else nodes["left_offset"]), effects
        )
    _check_structure(nodes["left_offset"], nodes["depth"], trees["size"])
    _check_range(nodes["stop"], min(Stop), max(Stop), "stop")
    _check_range(records["estimates"]["note"], min(Note), max(Note), "note")
    cells = records["estimates"]["cell_n"].shape
    require(cells == records["estimates"]["cell_mean"].shape, "the cells differ in number")
    require(cells[1] % 2 == 0, "the number of cells is odd")
    _check_splits(nodes, schema)


def check_forest_record(
    record: Mapping[str, Tensor], fitted: FittedTrees, clusters: int, bag_size: int
) -> None:
    """Check that the extra tensors of a saved forest are consistent with its trees.

    `in_bag` marks the clusters on which each bag (group of trees) was fitted. A forest consists of
    sequences of boosted trees, and `chain` gives the sequence of each tree before the final stage.
    The other tensors hold the numerators, denominators and coefficients that make up predictions.
    """
    in_bag, chain = record["in_bag"], record["chain"]
    require(chain.dtype == torch.int64 and chain.dim() == 1, "chain has the wrong type")
    require(_form(in_bag) == ("flag", 2), "in_bag has the wrong type")
    chains = len(in_bag) * bag_size
    agrees = chains + len(chain) == len(fitted.trees.size) and in_bag.shape[1] == clusters
    require(chains and agrees, "in_bag does not have a row per bag and a column per cluster")
    _check_range(chain, 0, chains - 1, "chain")
    if record.keys() - {"in_bag", "chain"}:  # File formats 1 and 2 have only these two tensors.
        terms = [record[name] for name in ("numerator", "denominator", "coefficients")]
        require(all(term.dtype == torch.float64 for term in terms), "a ratio has the wrong type")
        ratios, nodes = len(terms[0]), int(fitted.bounds[chains])
        shapes = [(ratios, nodes), (ratios, nodes), (fitted.estimates.estimate.shape[1], ratios)]
        require(ratios and [term.shape for term in terms] == shapes, "a ratio has the wrong shape")


def check_header(model: Any) -> None:
    """Check the parts of a saved fit that are not trees."""
    require(isinstance(model, dict), "it holds no model")
    for key in ("notes", "warnings", "missing", "effects", "targets"):
        require(is_list_of(model.get(key, []), str), f"its {key} are not text")
    findings = model.get("findings", [])
    well_formed = is_list_of(findings, list) and all(is_list_of(row, str) for row in findings)
    require(well_formed, "its findings are not text")
    require(model.get("dtype", "float64") in ("float32", "float64"), "its dtype is not a float")
    for key in ("options", "record"):
        require(isinstance(model.get(key, {}), dict), f"its {key} has the wrong type")
    for key, value in model.get("record", {}).items():
        if key.endswith("clusters"):
            require(is_list_of(value, str | int | float), f"its {key} are not labels")
