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

from nct_torch.design.exposure import Cell
from nct_torch.errors import InputError, suggest
from nct_torch.estimation.registry import as_effects
from nct_torch.io.saved_checks import require
from nct_torch.io.saving import DTYPES, decode_trees, dtype_name, encode_trees, write_model
from nct_torch.report.result import Result
from nct_torch.tree.settings import Settings

# The first release kept its warnings among its notes. They began like this.
_WARNINGS_OF_VERSION_1 = ("The design check", "A few weights", "The outcome's mean", "Very few")


def _describe(value: Any) -> str:
    return "<values>" if hasattr(value, "shape") and np.ndim(value) else repr(value)


def _storable(name: str, value: Any) -> Any:
    """An option as JSON holds it: effects by name, and of a model or an array a description."""
    if value is None or isinstance(value, str):
        return value
    if name == "outcome_model":
        return _describe(value) if hasattr(value, "fit") else "<predictions>"
    if name not in ("effects", "report"):
        return "<values>" if hasattr(value, "__len__") and np.ndim(value) else value
    if isinstance(value, Mapping):
        return {str(effect): weight for effect, weight in value.items()}
    return [str(effect) for effect in value] if isinstance(value, Iterable) else str(value)


def _warnings_among(notes: Sequence[str]) -> tuple[str, ...]:
    return tuple(note for note in notes if note.startswith(_WARNINGS_OF_VERSION_1))


class Model:
    """An estimator whose constructor only stores its keyword options."""

    KIND: ClassVar[str]
    RESULT: ClassVar[type[Result]] = Result
    _result: Result
    notes_: list[str]
    missing_codes: Sequence[str] = ()  # what meant missing in the file that the command read
    # How the command read the files of the fit, as JSON. `nct predict` reads new files alike.
    file_reading: Mapping[str, Any] = MappingProxyType({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of the first release spell some attributes otherwise, and lack later options."""
        renamed = {"_fit_params": "fit_params", "_missing": "missing_codes"}
        vars(self).update({name: own.default for name, own in self._options().items()})
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})
        if "_fit_params" in state:
            self._result = dataclasses.replace(self._result, warnings=_warnings_among(self.notes_))

    @classmethod
    @cache
    def _options(cls) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(cls).parameters

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options, as the constructor takes them.

        Args:
            deep: changes nothing. An outcome model's own options are left out, so that the result
                can always be passed to the constructor.

        Example:
            >>> nct.NetworkCausalTree().get_params()["max_depth"]
            3
        """
        return {name: getattr(self, name) for name in self._options()}

    def set_params(self, **params: Any) -> Self:
        """Change options for the next fit.

        Args:
            params: options, or those of an outcome model, as in `outcome_model__alpha=10`.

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
            owner = changed.get(name, known[name])
            if not hasattr(owner, "set_params"):
                raise InputError(f"{name} is {_describe(owner)}, which has no options to set.")
            changed[name] = copy.deepcopy(owner)  # an earlier fit keeps the one that it used
            changed[name].set_params(**options)
        vars(self).update(changed)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    def __repr__(self) -> str:
        defaults = {name: repr(own.default) for name, own in self._options().items()}
        shown = {name: _describe(value) for name, value in self.get_params().items()}
        changed = [f"{name}={text}" for name, text in shown.items() if text != defaults[name]]
        return f"{type(self).__name__}({', '.join(changed)})"

    def settings(self, seed: int, cells: Sequence[Cell] | None = None) -> Settings:
        """The options, checked. The default effects follow the required `cells`."""
        raise NotImplementedError

    def _record(self) -> dict[str, Any]:
        """This kind of model's own fitted attributes, as JSON holds them."""
        raise NotImplementedError

    def _restore(self, record: dict[str, Any]) -> None:
        raise NotImplementedError

    def adopt(
        self, result: Result, params: dict[str, Any], record: dict[str, Any], notes: list[str]
    ) -> Self:
        """Become the model that `params` fitted as `result`."""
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
        """The options of the fit, with the effects that their defaults stand for."""
        settings = self.result.settings
        weighed = zip(settings.effects, settings.weights, strict=True)
        effects = ", ".join(f"{effect}: {weight:.3g}" for effect, weight in weighed)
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
            "missing": list(self.missing_codes),
            "file_reading": dict(self.file_reading),
            "record": self._record(),
        }
        write_model(path, header | encode_trees(result.fitted, result.schema))

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        model = cls(**stored["options"])
        model.missing_codes = stored["missing"]
        model.file_reading = dict(stored.get("file_reading", {}))
        fitted, schema = decode_trees(stored)
        settings = model.settings(stored["seed"])
        settings = dataclasses.replace(settings, report=as_effects(stored["effects"]))
        if "targets" in stored:  # in version 1 the options alone decide them
            targets = dict(zip(as_effects(stored["targets"]), stored["weights"], strict=True))
            weights = tuple(map(float, targets.values()))
            settings = dataclasses.replace(settings, effects=tuple(targets), weights=weights)
        require((fitted.trees.dominant < len(settings.effects)).all(), "dominant is out of range")
        warnings = tuple(stored.get("warnings", _warnings_among(stored["notes"])))
        result = cls.RESULT(fitted, schema, settings, DTYPES[stored["dtype"]], warnings)
        return model.adopt(result, model.get_params(), stored["record"], stored["notes"])
