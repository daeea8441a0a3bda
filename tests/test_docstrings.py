"""Every public name is in the reference, and has its arguments and an example that runs."""

import doctest
import importlib
import inspect
import operator
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import nct_torch as nct
from docs.conf import MADE_BY_THE_PACKAGE, listed
from nct_torch.cli.main import main

ROOT = Path(__file__).parents[1]
MEMBERS = {name: members for names in listed().values() for name, members in names.items()}
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("nct_torch/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def find(name):
    return operator.attrgetter(name)(nct)


def arguments(name):
    thing = find(name)
    is_exception = inspect.isclass(thing) and issubclass(thing, Exception)
    if is_exception or name in MADE_BY_THE_PACKAGE:
        return set()
    return set(inspect.signature(thing).parameters) - {"self"}


def lacks(name):
    thing = find(name)
    text = inspect.getdoc(thing) or ""
    if not callable(thing):
        return [] if text else ["a docstring"]
    described = set(re.findall(r"^    \**(\w+):", text, re.MULTILINE))
    if name in ("Experiment.from_frames", "Batch.from_arrays"):  # they refer to Experiment's
        described |= arguments("Experiment")
    owner, _, member = name.rpartition(".")
    shown = ">>> " in text or (
        owner in MADE_BY_THE_PACKAGE and f".{member}(" in find(owner).__doc__
    )
    return sorted(arguments(name) - described) + ([] if shown else ["an example"])


def test_the_reference_lists_every_public_name_and_command():
    functional = {f"functional.{name}" for name in nct.functional.__all__}
    assert set(MEMBERS) == set(nct.__all__) - {"functional"} | functional
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `nct (\w+)", page, re.MULTILINE)) == set(main.commands)


def test_the_reference_lists_every_method_that_has_an_example():
    unlisted = [
        f"{name}.{member}"
        for name, members in MEMBERS.items()
        for member, method in inspect.getmembers(find(name), inspect.isroutine)
        if ">>> " in (method.__doc__ or "") and member not in members and member[0] != "_"
    ]
    assert not unlisted


def test_every_public_name_has_its_arguments_and_an_example():
    names = [*MEMBERS, *(f"{name}.{member}" for name in MEMBERS for member in MEMBERS[name])]
    assert not {name: lacks(name) for name in names if lacks(name)}


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(module, tmp_path, monkeypatch):
    names = {"nct": nct, "np": np, "pd": pd, "torch": torch}
    found = doctest.DocTestFinder().find(importlib.import_module(module), globs=names)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    for docstring in (docstring for docstring in found if docstring.examples):
        folder = tmp_path / docstring.name
        folder.mkdir()
        monkeypatch.chdir(folder)
        runner.run(docstring)
    assert runner.tries and not runner.failures
