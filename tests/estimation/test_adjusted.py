import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.tree import ExtraTreeRegressor
from sklearn.utils.validation import check_is_fitted

import nct_torch as nct
from nct_torch import _tuning as tuning
from tests import examples, reference
from tests.situations import SITUATIONS


def augmented(twin, units, model, effect):
    residual = twin.y - model[np.arange(len(model)), twin.cell]
    estimate = (twin.scores(effect, residual) + np.subtract(*model[:, twin.cells_of(effect)].T))[
        units
    ].mean()
    return estimate, np.sqrt(twin.pairwise(np.flatnonzero(units), effect, residual)) / units.sum()


def test_own_predictions_follow_the_formula_in_any_order_of_rows():
    given = examples.arguments()
    twin, rng = examples.twin_of(given), np.random.default_rng(0)
    model, order = rng.normal(size=(len(twin.y), 4)), rng.permutation(len(twin.y))
    shuffled = {
        name: np.array(given[name])[order]
        for name in ("covariates", "treatment", "outcome", "cluster")
    }
    adjacency, design = (
        given["adjacency"][np.ix_(order, order)],
        nct.Bernoulli(given["design"].p[order]),
    )
    experiment = nct.Experiment(**shuffled, adjacency=adjacency, design=design)
    found = nct.estimate_effects(experiment, estimator="adjusted", outcome_model=model[order])
    expected = [augmented(twin, twin.eligible, model, effect) for effect in reference.CONTRASTS]
    assert_allclose(found[["estimate", "std_error"]], expected)


def test_a_regressor_is_trained_on_the_discovery_clusters_alone():
    given = examples.arguments(clusters=40)
    twin, x, discovery = examples.twin_of(given), given["covariates"], given["cluster"] < 20
    trained = [twin.eligible & discovery & (twin.cell == cell) for cell in range(4)]
    model = np.transpose(
        [LinearRegression().fit(x[rows], twin.y[rows]).predict(x) for rows in trained]
    )
    tree = nct.NetworkCausalTree(
        estimator="adjusted", outcome_model=LinearRegression(), max_depth=0
    )
    found = tree.fit(nct.Experiment(**given), discovery=range(20)).summary()
    expected = [
        augmented(twin, twin.eligible & ~discovery, model, effect) for effect in reference.CONTRASTS
    ]
    assert_allclose(found[["estimate", "std_error"]], expected)


def test_the_default_model_gains_where_covariates_explain_the_outcome():
    batch = nct.simulate(
        effect_size=5, replicates=30, baseline=lambda x, rng: 4 * x.x3 + rng.normal(size=len(x))
    )
    found = {}
    for estimator in ("hajek", "adjusted"):
        trees = nct.NetworkCausalTree(max_depth=2, estimator=estimator, random_state=0).fit_batch(
            batch
        )
        found[estimator] = (
            nct.evaluate(trees, batch).query("effect == 'treatment'").set_index("measure").value
        )
    assert (
        found["adjusted"].leaf_mse < found["hajek"].leaf_mse / 2
        and found["adjusted"].leaf_coverage > 0.9
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome_model": LinearRegression()}, 'needs estimator="adjusted"'),
        ({"outcome_model": np.zeros((3, 4)), "estimator": "adjusted"}, r"shape \(480, 4\)"),
    ],
)
def test_a_bad_outcome_model_is_refused(options, message):
    with pytest.raises(nct.InputError, match=message):
        nct.NetworkCausalTree(**options).fit(examples.experiment())


def adjusted(model, **options):
    defaults = {"max_depth": 0, "random_state": 0}
    return nct.NetworkCausalTree(estimator="adjusted", outcome_model=model, **defaults | options)


def test_a_fitted_regressor_brings_nothing_in():
    experiment = examples.experiment(clusters=4)
    fresh, used = (RandomForestRegressor(2, warm_start=True, random_state=0) for _ in range(2))
    x = experiment.covariates.to_numpy()
    before = used.fit(x, experiment.outcome).predict(x)
    examples.assert_same(*(adjusted(own).fit(experiment).summary() for own in (fresh, used)))
    assert_allclose(used.predict(x), before)
    assert not hasattr(fresh, "estimators_")


@pytest.mark.parametrize("model", [ExtraTreeRegressor(), make_pipeline(ExtraTreeRegressor())])
def test_an_unseeded_regressor_takes_the_trees_seed(model):
    experiment = examples.experiment(clusters=4)
    one, same, other = (
        adjusted(model, random_state=seed).fit(experiment, discovery=[0, 1]).summary()
        for seed in (0, 0, 1)
    )
    examples.assert_same(one, same, 0)
    assert (one.estimate != other.estimate).all()


class NewtonStep:
    """Least squares by autograd: one step of Newton's method from 0."""

    def fit(self, x, y):
        x = torch.nn.functional.pad(torch.as_tensor(x), (1, 0), value=1)
        start = torch.zeros(x.shape[1], dtype=x.dtype, requires_grad=True)
        (x @ start - torch.as_tensor(y)).square().sum().backward()
        self.slopes = start - torch.linalg.solve(2 * x.T @ x, start.grad)

    def predict(self, x):
        return self.slopes[0] + torch.as_tensor(x) @ self.slopes[1:]


def test_a_regressor_may_be_trained_with_torch():
    experiment = examples.experiment()
    models = NewtonStep(), LinearRegression()
    examples.assert_same(*(adjusted(own).fit(experiment).summary() for own in models), 1e-7)
    tables = [
        nct.estimate_effects(experiment, estimator="adjusted", outcome_model=m) for m in models
    ]
    examples.assert_same(*tables, 1e-7)


def test_scikit_learns_tools_work():
    experiment = examples.experiment(clusters=4)
    tree = adjusted(Ridge())
    for model in (tree, nct.NetworkCausalForest(n_trees=10, max_depth=1)):
        with pytest.raises(NotFittedError):
            check_is_fitted(model)
        check_is_fitted(model.fit(experiment))
    before = tree.summary()
    after = tree.set_params(outcome_model__alpha=50).fit(experiment).summary()
    examples.assert_same(after, adjusted(Ridge(50)).fit(experiment).summary())
    assert (after.estimate != before.estimate).all()


@pytest.mark.parametrize("effects", [None, "net", nct.Rollout(0.6, 0.2)], ids=str)
@pytest.mark.parametrize("model", [None, LinearRegression()])
def test_a_constant_outcome_has_no_split_and_no_effect(model, effects):
    given = examples.arguments(clusters=12, size=40, density=0.04) | {"outcome": np.full(480, 0.1)}
    tree = adjusted(model, effects=effects, max_depth=3, min_size=2, criterion="in_sample")
    summary = tree.fit(nct.Experiment(**given)).summary()
    assert not summary.node.any() and not summary.estimate.any()


def test_predictions_in_a_series_are_matched_by_label():
    given = examples.arguments()
    x = given["covariates"].rename(index="u{}".format)
    experiment = nct.Experiment(**given | {"covariates": x})
    shuffled = x.z.sample(frac=1, random_state=0)
    models = shuffled, x.z.to_numpy()
    examples.assert_same(*(adjusted(own).fit(experiment).summary() for own in models))
    unlabelled = pd.Series(x.z.to_numpy()).sample(frac=1, random_state=0)
    with pytest.raises(nct.InputError, match="by label or by position"):
        adjusted(unlabelled).fit(nct.Experiment(**given))


def test_no_call_of_eigh_gets_more_matrices_than_its_budget(monkeypatch):
    assert tuning.MATRICES < 32_000
    sizes = []
    real = torch.linalg.eigh
    monkeypatch.setattr(tuning, "MATRICES", 5)
    monkeypatch.setattr(
        torch.linalg, "eigh", lambda m: sizes.append(m[..., 0, 0].numel()) or real(m)
    )
    nct.estimate_effects(examples.experiment(), estimator="adjusted")
    assert max(sizes) == 5 and sum(sizes) >= 20


def test_the_default_model_ignores_a_large_shift_of_the_outcome():
    given = examples.arguments(clusters=12, size=40, density=0.04)
    tree = adjusted(None, max_depth=2, min_size=3)
    one, other = (
        tree.fit(nct.Experiment(**given | {"outcome": given["outcome"] + shift})).summary()
        for shift in (0, 1e8)
    )
    assert one.node.max() > 2
    examples.assert_same(one, other, 1e-5)


def test_cross_fitting_across_kept_ties_warns_of_its_bias():
    experiment = SITUATIONS["kept ties"].make().experiment()
    with pytest.warns(nct.DataWarning, match="adjusted estimates have a bias"):
        nct.estimate_effects(experiment, estimator="adjusted")
