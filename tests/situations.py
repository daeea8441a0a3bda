"""Experiments as they are really run, each small enough for its twin to list every assignment."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import nct_torch as nct
from tests import reference
from tests.examples import random_network

UNTREATED = [(0, 0), (0, 1)]


@dataclass(frozen=True)
class Situation:
    """With `saturations` the design is two-stage, and otherwise Bernoulli with unequal chances."""

    sizes: tuple[int, ...] = (6, 7, 5)  # of the blocks, in turn
    network: bool = True
    saturations: tuple[float, ...] | None = None
    within: str = "bernoulli"
    among: bool = False
    exposure: nct.Exposure = nct.Threshold(1)
    crossing: bool = False  # whether the clusters cut through the blocks, and so through ties
    weighted: bool = False
    missing: bool = False
    required_cells: Any = None
    min_probability: float = 0

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def _law(self, treatable, p):
        if self.saturations is None:
            return reference.coins(p)
        size = treatable.sum()
        laws = [
            reference.urns(np.zeros(size), {0: int(size * share + 0.5)})
            if self.within == "complete"
            else reference.coins(np.full(size, share))
            for share in self.saturations
        ]
        return reference.among(treatable, reference.mixture(laws, [1 / len(laws)] * len(laws)))

    def make(self, seed=0, blocks=12):
        rng = np.random.default_rng(seed)
        sizes = np.resize(self.sizes, blocks)
        density = 0.35 if self.network else 1
        adjacency, block = random_network(rng, sizes, density=density, weighted=self.network)
        units = len(block)
        cluster = np.roll(block, 1) if self.crossing else block
        p = rng.uniform(0.3, 0.6, units)
        treatable = rng.random(units) < (0.6 if self.among else 1)
        laws = [self._law(treatable[block == k], p[block == k]) for k in range(blocks)]
        design = nct.Bernoulli(p)
        if self.saturations is not None:
            among = treatable if self.among else None
            design = nct.TwoStage(self.saturations, within=self.within, among=among)
        options = {
            "cluster": cluster,
            "required_cells": self.required_cells,
            "min_probability": self.min_probability,
            "sample_weight": rng.choice([0, 1, 2.5, 4, 7], units) if self.weighted else None,
        }
        x = _covariates(rng, units)
        exposure = self.exposure
        twin = reference.Twin(
            adjacency, laws, exposure.cuts, exposure.over, exposure.share, **options, columns=x
        )
        potential = _potential_outcomes(rng, x, twin.levels)
        if self.missing:
            potential[rng.random(units) < 0.15] = np.nan
        [w], _ = reference.draw(laws, rng, 1)
        y = twin.observe(w, None).observed(potential)
        given = options | {
            "covariates": x,
            "treatment": w,
            "outcome": y,
            "adjacency": adjacency if self.network else None,
            "design": design,
            "exposure": exposure,
            "cross_cluster": "keep" if self.crossing else "error",
            "missing_outcome": "drop",
        }
        model = np.nan_to_num(potential) / 2 + rng.normal(size=potential.shape)
        return Example(given, twin.observe(w, y), laws, potential, model, treatable)


@dataclass(frozen=True)
class Example:
    given: dict[str, Any]  # the keywords of an Experiment
    twin: reference.Twin
    laws: list[Any]
    potential: np.ndarray  # (units, cells) outcomes
    model: np.ndarray  # (units, cells) poor predictions of them
    treatable: np.ndarray

    @property
    def x(self):
        return self.given["covariates"]

    def experiment(self, **changes):
        return nct.Experiment(**self.given | changes)

    def estimator(self, name):
        """The options that choose it."""
        return {"estimator": name, "outcome_model": self.model if name == "adjusted" else None}

    def contrasts(self):
        """The named effects that the required cells allow."""
        required = set(self.twin.required)
        return [name for name in reference.CONTRASTS if set(self.twin.cells_of(name)) <= required]

    def assert_estimates(self, effects, experiment=None):
        """Every estimator and variance gives the twin's figures, among men and among women."""
        experiment = experiment or self.experiment()
        asked = [nct.Contrast(*own) if isinstance(own, tuple) else own for own in effects]
        groups = [(self.x.male == value).to_numpy() for value in (0, 1)]
        for estimator in ("ht", "hajek", "adjusted"):
            for variance in ("pairwise", "cluster"):
                options = self.estimator(estimator) | {"variance": variance}
                table = nct.estimate_effects(experiment, by="male", effects=asked, **options)
                expected = [
                    self.twin.estimate(group, effect, estimator, variance, self.model, effects)
                    for group in groups
                    for effect in effects
                ]
                assert np.isfinite(expected).mean() >= 0.5
                found = table[["estimate", "std_error"]]
                assert_allclose(found, expected, 1e-9, 1e-9, err_msg=f"{estimator}, {variance}")
        counted = self.twin.counted(effects)
        assert list(table.n[:: len(effects)]) == [(group & counted).sum() for group in groups]


def _covariates(rng, units):
    x = pd.DataFrame(
        {
            "male": rng.integers(0, 2, units) * 1.0,
            "age": rng.integers(20, 28, units) * 1.0,
            "offer": rng.integers(1, 10, units) / 10,
            "region": rng.choice(["north", "east", "south", "west"], units),
        }
    )
    for name in ("age", "region"):
        x[name] = x[name].mask(rng.random(units) < 0.15)
    return x


def _potential_outcomes(rng, x, levels):
    own, level = np.divmod(np.arange(2 * levels), levels)
    treatment = 1 + 6 * x.male + 5 * x.region.isin(["north", "west"])
    spillover = 1 + 6 * (x.age > 23)
    noise = rng.normal(size=(len(x), 2 * levels))
    return noise + np.outer(treatment, own) + np.outer(spillover, level)


BERNOULLI = Situation()
_VILLAGES = Situation(saturations=(0, 1))
_POOR = Situation(saturations=(0, 0.4, 0.8), among=True)
SITUATIONS = {
    "households": Situation((2,), network=False, saturations=(0, 0.5), within="complete"),
    "treated clusters": _VILLAGES.but(network=False),
    "treated networks": _VILLAGES.but(required_cells=[(0, 0), (1, 1)]),
    "all the poor": _VILLAGES.but(network=False, among=True, required_cells=UNTREATED),
    "some poor friends": _POOR,
    "no network": Situation(network=False, exposure=nct.Exposure(0.5, share=True)),
    "kept ties": Situation(crossing=True),
    "kept ties, two hops": Situation(crossing=True, exposure=nct.Exposure(2, over="two_hops")),
    "weights": Situation(weighted=True),
    "trimmed": Situation(min_probability=0.1),
    "three cells": Situation(required_cells=[(0, 0), (0, 1), (1, 0)]),
    "everything": Situation(crossing=True, weighted=True, missing=True, min_probability=0.03),
}
