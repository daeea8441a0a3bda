import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import nct_torch as nct
from tests import examples, reference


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
        effect_size=5, replicates=60, baseline=lambda x, rng: 4 * x.x3 + rng.normal(size=len(x))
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
