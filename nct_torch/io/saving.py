"""Saving and loading fitted trees as versioned JSON. Reading a file never runs code from it."""

import hashlib
import json
import math
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nct_torch.errors import InputError
from nct_torch.estimation.estimates import Estimates
from nct_torch.inputs.labels import plain
from nct_torch.inputs.schema import Schema
from nct_torch.io.saved_checks import check_header, check_records, is_list_of, require
from nct_torch.io.writing import write_atomically
from nct_torch.tree.nodes import FittedTrees, Nodes, PerTree

FORMAT = "nct-torch model"
VERSION = 3
DTYPES = {
    str(d).removeprefix("torch."): d
    for d in (torch.bool, torch.int8, torch.int64, torch.float32, torch.float64)
}


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def encode_tensor(tensor: Tensor) -> dict[str, Any]:
    """Convert a tensor for JSON, which needs NaN and infinities to be written as strings."""
    values = [value if math.isfinite(value) else str(value) for value in tensor.flatten().tolist()]
    return {"dtype": dtype_name(tensor.dtype), "shape": list(tensor.shape), "values": values}


def decode_tensor(stored: dict[str, Any]) -> Tensor:
    dtype = DTYPES[stored["dtype"]]
    shape = stored["shape"]
    kinds = int | float | str if dtype.is_floating_point else int
    require(is_list_of(stored["values"], kinds), "a tensor holds values of another type")
    require(is_list_of(shape, int) and len(shape) <= 4, "a tensor has no shape")
    require(all(0 <= length < 2**31 for length in shape), "a tensor's shape is out of range")
    values = [float(value) if isinstance(value, str) else value for value in stored["values"]]
    try:
        return torch.tensor(values, dtype=dtype, device="cpu").view(shape)
    except OverflowError:
        raise ValueError("a number is too large") from None


def encode_schema(schema: Schema) -> dict[str, Any]:
    """Convert a schema for JSON.

    Value labels are saved only for covariates, because the labels of ids may be people's names.
    """
    covariates = []
    for name, categories in zip(schema.names, schema.categories, strict=True):
        covariate: dict[str, Any] = {"name": name, "categories": categories}
        if name in schema.ordered:
            covariate["ordered"] = schema.ordered[name]
        if name in schema.dates:
            covariate["time_zone"] = schema.dates[name]
        if name in schema.value_labels:
            pairs = schema.value_labels[name].items()
            covariate["value_labels"] = [
                pair for pair in pairs if not isinstance(pair[0], float) or math.isfinite(pair[0])
            ]
        covariates.append(covariate)
    arms = {"arm_saturations": schema.arm_saturations} if schema.arm_saturations else {}
    return {"covariates": covariates, "labels": schema.labels, "outcome": schema.outcome} | arms


def _decode_levels(levels: Any) -> tuple[Any, ...]:
    require(is_list_of(levels, str | int | float), "a covariate's categories are not labels")
    require(len(set(levels)) == len(levels), "a covariate has a category twice")
    return tuple(levels)


def decode_schema(stored: dict[str, Any]) -> Schema:
    covariates = stored["covariates"]
    require(is_list_of(covariates, dict), "the covariates are not a list")
    names = [covariate["name"] for covariate in covariates]
    require(is_list_of(names, str) and len(set(names)) == len(names), "the names are not distinct")
    categories = [covariate["categories"] for covariate in covariates]
    schema = Schema(
        tuple(names),
        tuple(None if levels is None else _decode_levels(levels) for levels in categories),
        labels=dict(stored.get("labels", {})),
        outcome=stored.get("outcome", "outcome"),
        arm_saturations=tuple(map(float, stored.get("arm_saturations", ()))),
    )
    for name, covariate in zip(names, covariates, strict=True):
        kinds = [
            covariate["categories"] is not None,
            "ordered" in covariate,
            "time_zone" in covariate,
        ]
        require(sum(kinds) <= 1, f"the covariate {name!r} is of two kinds")
        if "ordered" in covariate:
            schema.ordered[name] = _decode_levels(covariate["ordered"])
        if "time_zone" in covariate:
            schema.dates[name] = covariate["time_zone"]
        if "value_labels" in covariate:
            schema.value_labels[name] = dict(covariate["value_labels"])
    texts = [schema.outcome, *schema.dates.values(), *schema.labels, *schema.labels.values()]
    texts += [text for words in schema.value_labels.values() for text in words.values()]
    require(is_list_of(texts, str), "a label is not text")
    return schema


def encode_trees(fitted: FittedTrees, schema: Schema) -> dict[str, Any]:
    records = {"nodes": fitted.nodes, "estimates": fitted.estimates, "trees": fitted.trees}
    return encode_schema(schema) | {
        key: {
            field.name: encode_tensor(tensor)
            for field in fields(record)  # type: ignore[arg-type]
            if (tensor := getattr(record, field.name)) is not None
        }
        for key, record in records.items()
    }


def _upgrade_version_1(records: dict[str, dict[str, Tensor]]) -> None:
    """Add placeholders for the fields that files of format version 1 do not have."""
    nodes, estimates, trees = records["nodes"], records["estimates"], records["trees"]
    nodes["margin"] = nodes["cutoff"] * torch.nan
    estimates["cell_n"] = torch.zeros(len(estimates["n"]), 0, dtype=torch.int64)
    estimates["cell_mean"] = estimates["cell_n"].double()
    trees["checksum_version"] = torch.ones_like(trees["size"])


def decode_trees(stored: dict[str, Any]) -> tuple[FittedTrees, Schema]:
    """Rebuild saved trees. Invalid content raises a `ValueError`, `TypeError` or `KeyError`."""
    schema = decode_schema(stored)
    records = {
        key: {name: decode_tensor(tensor) for name, tensor in dict(stored[key]).items()}
        for key in ("nodes", "estimates", "trees")
    }
    nodes = records["nodes"]
    if "jump" in nodes:  # Format versions 1 and 2 use this name for `left_offset`.
        nodes["left_offset"] = nodes.pop("jump")
    if "margin" not in nodes:
        _upgrade_version_1(records)
    check_records(records, schema, len(stored["effects"]))
    fitted = FittedTrees(
        Nodes(**nodes), Estimates(**records["estimates"]), PerTree(**records["trees"])
    )
    return fitted, schema


def _as_json(value: Any) -> str:
    def fallback(item: Any) -> Any:
        return simple if isinstance(simple := plain(item), bool | int | float | str) else str(item)

    return json.dumps(value, allow_nan=False, default=fallback, separators=(",", ":"))


def _checksum(model: Any) -> str:
    canonical = json.dumps(json.loads(_as_json(model)), sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def write_model(path: str | os.PathLike[str], model: dict[str, Any]) -> None:
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(model), "model": model}
    write_atomically(path, _as_json(document) + "\n")


def damaged(path: str | os.PathLike[str], cause: str) -> InputError:
    return InputError(
        f"{path} is damaged, or is not a saved tree or forest: {cause}. "
        "Use a copy, or fit and save again."
    )


def read_model(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError):
        raise damaged(path, "it is not complete JSON") from None
    if (
        not isinstance(document, dict)
        or document.get("format") != FORMAT
        or type(document.get("version")) is not int
    ):
        raise damaged(path, "it does not declare the format and its version")
    if document["version"] > VERSION:
        raise InputError(
            f"{path} has format version {document['version']}, from a newer nct-torch; "
            f"this one reads up to version {VERSION}. Upgrade nct-torch."
        )
    try:
        intact = document["sha256"] == _checksum(document["model"])
    except (KeyError, ValueError, RecursionError):
        intact = False
    if not intact:
        raise damaged(path, "its content does not match its checksum")
    try:
        check_header(document["model"])
    except ValueError as error:
        raise damaged(path, str(error)) from None
    return document["model"]
