"""What trees and forests share: scikit-learn's parameter protocol, fitted state and saving."""

import dataclasses
import inspect
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from nct_torch.errors import InputError, suggest
from nct_torch.estimation.contrasts import as_contrasts
from nct_torch.io.saving import DTYPES, decode_trees, dtype_name, encode_trees, write_model
from nct_torch.models.result import Result
from nct_torch.tree.settings import Settings


def _describe(value: Any) -> str:
    return "<predictions>" if hasattr(value, "shape") and np.ndim(value) else repr(value)


def _storable(name: str, value: Any) -> Any:
    """An option as JSON holds it: effects by their names, and of an outcome model only its description."""
    if value is None or isinstance(value, str):
        return value
    if name == "outcome_model":
        return _describe(value) if hasattr(value, "fit") else "<predictions>"
    if name not in ("effects", "report"):
        return value
    if isinstance(value, Mapping):
        return {str(effect): weight for effect, weight in value.items()}
    return [str(effect) for effect in value] if isinstance(value, Iterable) else str(value)


class Model:
    """An estimator whose constructor only stores its keyword options."""

    KIND: ClassVar[str]
    missing_codes: Sequence[
        str
    ] = ()  # what meant missing in the file that `nct fit` read, for `nct predict`

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of the first release spell some attributes otherwise."""
        renamed = {"_fit_params": "fit_params", "_missing": "missing_codes"}
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    @classmethod
    @cache
    def _options(cls) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(cls).parameters

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._options()}

    def set_params(self, **params: Any) -> Self:
        known = self.get_params()
        for name in params.keys() - known:
            raise InputError(
                f"{type(self).__name__} has no option {name!r}. {suggest(name, known)}"
            )
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        defaults = self._options()
        shown = {name: _describe(value) for name, value in self.get_params().items()}
        changed = [
            f"{name}={text}" for name, text in shown.items() if text != repr(defaults[name].default)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def settings(self, seed: int) -> Settings:
        """The options, checked."""
        raise NotImplementedError

    def _record(self) -> dict[str, Any]:
        """This kind of model's own fitted attributes, as JSON holds them."""
        raise NotImplementedError

    def _restore(self, record: dict[str, Any]) -> None:
        raise NotImplementedError

    def adopt(
        self, result: Result, params: dict[str, Any], record: dict[str, Any], notes: list[str]
    ) -> Self:
        self._result, self.fit_params, self.notes_ = result, params, notes
        self.random_state_, self.feature_names_in_ = result.settings.seed, list(result.schema.names)
        self._restore(record)
        return self

    @property
    def result(self) -> Result:
        if "_result" not in vars(self):
            raise InputError(f"This {self.KIND} is not fitted yet. Call fit(experiment) first.")
        return self._result

    def described_options(self) -> dict[str, Any]:
        """The options of the fit, with the effects that their defaults stand for."""
        settings, options = self.result.settings, self.fit_params
        weights = ", ".join(
            f"{effect}: {w:.3g}"
            for effect, w in zip(settings.effects, settings.weights, strict=True)
        )
        described = {name: _storable(name, value) for name, value in options.items()}
        return described | {"effects": weights, "report": ", ".join(self.result.effects)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, for `nct.load`. It holds no unit's data."""
        result = self.result
        header = {
            "kind": self.KIND,
            "options": {name: _storable(name, value) for name, value in self.fit_params.items()},
            "seed": self.random_state_,
            "dtype": dtype_name(result.dtype),
            "effects": list(result.effects),
            "notes": self.notes_,
            "missing": list(self.missing_codes),
            "record": self._record(),
        }
        write_model(path, header | encode_trees(result.fitted, result.schema))

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        model = cls(**stored["options"])
        model.missing_codes = stored["missing"]
        fitted, schema = decode_trees(stored)
        settings = dataclasses.replace(
            model.settings(stored["seed"]), report=as_contrasts(stored["effects"])
        )
        result = Result(fitted, schema, settings, DTYPES[stored["dtype"]])
        return model.adopt(result, model.get_params(), stored["record"], stored["notes"])
