"""What the models share: scikit-learn's parameter protocol, fitted state and saving."""

import copy
import dataclasses
import inspect
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from nct_torch._released import upgrade_findings, warnings_among
from nct_torch.design.exposure import Cell
from nct_torch.errors import Finding, InputError, suggest
from nct_torch.estimation.registry import as_effects
from nct_torch.io.saved_checks import require
from nct_torch.io.saving import DTYPES, decode_trees, dtype_name, encode_trees, write_model
from nct_torch.report.result import Result
from nct_torch.tree.fitting import with_variance_used
from nct_torch.tree.settings import Settings


def _describe(value: Any) -> str:
    return "<values>" if hasattr(value, "shape") and np.ndim(value) else repr(value)


def _storable(name: str, value: Any) -> Any:
    """Convert an option for JSON. Effects, models and arrays are replaced by short text."""
    if value is None or isinstance(value, str):
        return value
    if name == "outcome_model":
        return _describe(value) if hasattr(value, "fit") else "<predictions>"
    if name not in ("effects", "report"):
        return "<values>" if hasattr(value, "__len__") and np.ndim(value) else value
    if isinstance(value, Mapping):
        return {str(effect): weight for effect, weight in value.items()}
    return [str(effect) for effect in value] if isinstance(value, Iterable) else str(value)


class Model:
    """The base class of the estimators. As in scikit-learn, constructors only store options."""

    KIND: ClassVar[str]
    RESULT: ClassVar[type[Result]] = Result
    _result: Result
    notes_: list[Finding]
    missing_codes: Sequence[str] = ()  # The codes for missing values in the file that was read.
    # How the `nct` command read the input files, so that `nct predict` can read new ones alike.
    file_reading: Mapping[str, Any] = MappingProxyType({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. Old pickles lack some options, and store warnings as plain text."""
        renamed = {"_fit_params": "fit_params", "_missing": "missing_codes"}
        vars(self).update({name: option.default for name, option in self._options().items()})
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})
        if "_result" in state:
            self.notes_ = upgrade_findings(self.notes_)
            warnings = upgrade_findings(self._result.warnings)
            if "_fit_params" in state:
                warnings = warnings_among(self.notes_)
            self._result = dataclasses.replace(self._result, warnings=tuple(warnings))

    @classmethod
    @cache
    def _options(cls) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(cls).parameters

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the options, in the form that the constructor takes.

        Args:
            deep: has no effect. An outcome model's own options are left out, so that the result
                can always be passed to the constructor.

        Example:
            >>> nct.NetworkCausalTree().get_params()["max_depth"]
            3
        """
        return {name: getattr(self, name) for name in self._options()}

    def set_params(self, **params: Any) -> Self:
        """Change options for the next fit.

        Args:
            params: the new values. Set an outcome model's option as in `outcome_model__alpha=10`.

        Example:
            >>> nct.NetworkCausalTree().set_params(max_depth=2)
            NetworkCausalTree(max_depth=2)
        """
        known = self.get_params()
        changed, nested = {}, dict[str, dict[str, Any]]()
        for key, value in params.items():
            name, _, inner = key.partition("__")
            if name not in known:
                kind = type(self).__name__
                raise InputError(f"{kind} has no option {name!r}. {suggest(name, known)}")
            if inner:
                nested.setdefault(name, {})[inner] = value
            else:
                changed[name] = value
        for name, options in nested.items():
            nested_model = changed.get(name, known[name])
            if not hasattr(nested_model, "set_params"):
                raise InputError(
                    f"{name} is {_describe(nested_model)}, which has no options to set."
                )
            changed[name] = copy.deepcopy(nested_model)  # An earlier fit keeps the original.
            changed[name].set_params(**options)
        vars(self).update(changed)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    def __repr__(self) -> str:
        defaults = {name: repr(option.default) for name, option in self._options().items()}
        shown = {name: _describe(value) for name, value in self.get_params().items()}
        changed = [f"{name}={text}" for name, text in shown.items() if text != defaults[name]]
        return f"{type(self).__name__}({', '.join(changed)})"

    def settings(self, seed: int, cells: Sequence[Cell] | None = None) -> Settings:
        """Check the options and return `Settings`. The default effects depend on the `cells`."""
        raise NotImplementedError

    def _record(self) -> dict[str, Any]:
        """Return the fitted attributes that only this kind of model has, in a form for JSON."""
        raise NotImplementedError

    def _restore(self, record: dict[str, Any]) -> None:
        raise NotImplementedError

    def adopt(
        self, result: Result, params: dict[str, Any], record: dict[str, Any], notes: list[Finding]
    ) -> Self:
        """Store a fit that was made with the options `params`, and return this model."""
        self._result = result
        self.fit_params = params
        self.notes_ = notes
        self.random_state_ = result.settings.seed
        self.feature_names_in_ = list(result.schema.names)
        self._restore(record)
        return self

    @property
    def result(self) -> Result:
        if not self.__sklearn_is_fitted__():
            raise InputError(f"This {self.KIND} is not fitted yet. Call fit(experiment) first.")
        return self._result

    def described_options(self) -> dict[str, Any]:
        """Return the fit's options for display, with the effects named even if left at default."""
        settings = self.result.settings
        weighted = zip(settings.effects, settings.weights, strict=True)
        effects = ", ".join(f"{effect}: {weight:.3g}" for effect, weight in weighted)
        described = {name: _storable(name, value) for name, value in self.fit_params.items()}
        return described | {"effects": effects, "report": ", ".join(self.result.effects)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, for `nct.load`. It holds no unit's data.

        Args:
            path: the file, which is written whole or not at all.

        Example:
            >>> nct.NetworkCausalTree().fit(nct.simulate()[0]).save("tree.json")
        """
        result = self.result
        header = {
            "kind": self.KIND,
            "options": {name: _storable(name, value) for name, value in self.fit_params.items()},
            "seed": self.random_state_,
            "dtype": dtype_name(result.dtype),
            "effects": list(result.effects),
            "targets": list(map(str, result.settings.effects)),
            "weights": list(result.settings.weights),
            "notes": self.notes_,
            "warnings": list(result.warnings),
            "findings": [
                [note.code, note.headline, note.detail, note.subject]
                for note in dict.fromkeys([*self.notes_, *result.warnings])
                if isinstance(note, Finding)
            ],
            "missing": list(self.missing_codes),
            "file_reading": dict(self.file_reading),
            "record": self._record(),
        }
        write_model(path, header | encode_trees(result.fitted, result.schema))

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        """Rebuild a model from what `read_model` returns."""
        model = cls(**stored["options"])
        model.missing_codes = stored["missing"]
        model.file_reading = dict(stored.get("file_reading", {}))
        fitted, schema = decode_trees(stored)
        settings = model.settings(stored["seed"])
        settings = dataclasses.replace(settings, report=as_effects(stored["effects"]))
        if "targets" in stored:  # The effects that the splits aim at. Version 1 omits them.
            targets = dict(zip(as_effects(stored["targets"]), stored["weights"], strict=True))
            weights = tuple(map(float, targets.values()))
            settings = dataclasses.replace(settings, effects=tuple(targets), weights=weights)
        require((fitted.trees.dominant < len(settings.effects)).all(), "dominant is out of range")
        typed = {str(note): note for note in (Finding(*row) for row in stored.get("findings", []))}
        notes, warnings = (
            upgrade_findings(typed.get(text, text) for text in stored.get(key, []))
            for key in ("notes", "warnings")
        )
        warnings = warnings if "warnings" in stored else warnings_among(notes)
        settings = with_variance_used(settings, fitted)
        result = cls.RESULT(fitted, schema, settings, DTYPES[stored["dtype"]], tuple(warnings))
        return model.adopt(result, model.get_params(), stored["record"], notes)
