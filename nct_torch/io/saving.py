"""Fitted trees as versioned JSON. Reading a file never runs code from it."""

import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nct_torch.data.covariates import Schema
from nct_torch.data.labels import plain
from nct_torch.errors import InputError
from nct_torch.estimation.estimates import Estimates
from nct_torch.io.atomic import write_atomically
from nct_torch.tree.structure import Fitted, Nodes, PerTree

FORMAT, VERSION = "nct-torch model", 2
DTYPES = {
    str(d).removeprefix("torch."): d
    for d in (torch.bool, torch.int8, torch.int64, torch.float32, torch.float64)
}


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def encode_tensor(tensor: Tensor) -> dict[str, Any]:
    """JSON has no NaN or infinity, so those are written as the strings "nan", "inf" and "-inf"."""
    values = [value if math.isfinite(value) else str(value) for value in tensor.flatten().tolist()]
    return {"dtype": dtype_name(tensor.dtype), "shape": list(tensor.shape), "values": values}


def decode_tensor(stored: dict[str, Any]) -> Tensor:
    values = [float(value) if isinstance(value, str) else value for value in stored["values"]]
    return torch.tensor(values, dtype=DTYPES[stored["dtype"]], device="cpu").view(stored["shape"])


def encode_trees(fitted: Fitted, schema: Schema) -> dict[str, Any]:
    records = {"nodes": fitted.nodes, "estimates": fitted.estimates, "trees": fitted.trees}
    covariates = [
        {"name": n, "categories": c} for n, c in zip(schema.names, schema.categories, strict=True)
    ]
    return {"covariates": covariates} | {
        key: {name: encode_tensor(getattr(record, name)) for name in record.__dataclass_fields__}  # type: ignore
        for key, record in records.items()
    }


def decode_trees(stored: dict[str, Any]) -> tuple[Fitted, Schema]:
    def record(key: str) -> dict[str, Tensor]:
        return {name: decode_tensor(tensor) for name, tensor in stored[key].items()}

    names = tuple(covariate["name"] for covariate in stored["covariates"])
    categories = tuple(
        None if c["categories"] is None else tuple(c["categories"]) for c in stored["covariates"]
    )
    nodes = record("nodes")
    nodes.setdefault("margin", torch.full_like(nodes["cutoff"], torch.nan))  # version 1 has none
    fitted = Fitted(Nodes(**nodes), Estimates(**record("estimates")), PerTree(**record("trees")))
    return fitted, Schema(names, categories)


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
        f"{path} is damaged, or is not a saved tree or forest: {cause}. Use a copy, or fit and save again."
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
            f"{path} has format version {document['version']}, from a newer nct-torch; this one reads up to version "
            f"{VERSION}. Upgrade nct-torch."
        )
    try:
        intact = document["sha256"] == _checksum(document["model"])
    except (KeyError, ValueError):
        intact = False
    if not intact:
        raise damaged(path, "its content does not match its checksum")
    return document["model"]
