"""The mean outcome against coverage, against a list of every assignment."""

import numpy as np
import pytest

import nct_torch as nct
from nct_torch import _tuning as tuning
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::nct_torch.DataWarning")

# A triangle with a tail, and a unit with no friend
ADJACENCY = np.zeros((5, 5))
ADJACENCY[[0, 1, 2, 0], [1, 2, 3, 2]] = 1
ADJACENCY += ADJACENCY.T
P = np.array([0.5, 0.4, 0.3, 0.5, 0.2])
OUTCOMES = np.random.default_rng(0).normal(size=(5, 4)) + np.arange(4)


def outcomes_under(treated, own=None):
    held = treated if own is None else own
    return OUTCOMES[np.arange(5), 2 * held + (ADJACENCY @ treated > 0)]


def small(treated):
    return nct.Experiment(
        covariates=P[:, None],
        treatment=treated,
        outcome=outcomes_under(treated),
        adjacency=ADJACENCY,
        cluster=np.zeros(5),
        design=nct.Bernoulli(P),
    )


def true_mean(coverage, own):
    assignments, _, chances = reference.coins(np.full(5, coverage))
    return chances @ [outcomes_under(treated, own).mean() for treated in assignments]


@pytest.fixture(scope="module")
def experiment():
    options = {"clusters": 12, "cluster_size": 40, "link_probability": 0.08}
    return nct.simulate(design=nct.Bernoulli(0.15), effect_size=1, **options)[0]


@pytest.mark.parametrize("own", [None, 0])
def test_the_curve_is_unbiased_over_every_assignment(own):
    shares = [0, 0.35, 1]
    assignments, _, chances = reference.coins(P)
    curves = [nct.coverage_curve(small(w), shares, own=own, estimator="ht") for w in assignments]
    # A draw with no unit in a weighed cell has no estimate, where the formula gives 0.
    estimates = np.nan_to_num([curve.estimate for curve in curves])
    truth = [true_mean(share, own) for share in shares]
    np.testing.assert_allclose(chances @ estimates, truth, atol=1e-9)


def test_the_standard_error_and_effective_size_follow_their_formulas():
    treated = np.array([1, 0, 0, 0, 0])
    y = outcomes_under(treated)
    twin = reference.Twin(ADJACENCY, [reference.coins(P)]).observe(treated, y)
    a = reference.Twin(ADJACENCY, [reference.coins(np.full(5, 0.6))]).pi
    psi = a[np.arange(5), twin.cell] * y / twin.p
    total = psi @ psi
    for i, j in zip(*np.nonzero(1 - np.eye(5)), strict=True):
        joint = twin.joint[i, j, twin.cell[i]]
        total += (1 - twin.p[i] * twin.p[j] / joint[twin.cell[j]]) * psi[i] * psi[j]
        total += ((joint == 0) & (a[j] > 0)).sum() * psi[i] ** 2 * twin.p[i]
    row = nct.coverage_curve(small(treated), 0.6, estimator="ht").iloc[0]
    assert row.std_error == pytest.approx(np.sqrt(total) / 5, rel=1e-9)
    assert row.effective_n == pytest.approx(25 / (a[a > 0] ** 2 / twin.pi[a > 0]).sum(), rel=1e-9)


def test_at_the_designs_coverage_it_is_the_plain_mean(experiment):
    row = nct.coverage_curve(experiment, 0.15, estimator="ht").iloc[0]
    assert row.estimate == pytest.approx(float(experiment.outcome.mean()))
    assert row.effective_n == pytest.approx(len(experiment))


@pytest.mark.parametrize("estimator", ["ht", "hajek", "adjusted"])
def test_two_points_differ_by_their_rollout(experiment, estimator):
    curve = nct.coverage_curve(experiment, [0.4, 0.1], own=1, estimator=estimator)
    rollout = nct.Rollout(0.4, 0.1, own=(1, 1))
    effect = nct.estimate_effects(experiment, effects=rollout, estimator=estimator).estimate[0]
    assert curve.coverage.tolist() == [0.1, 0.4]
    assert curve.estimate[1] - curve.estimate[0] == pytest.approx(effect, rel=1e-9)


def test_the_chunks_change_nothing(experiment, monkeypatch):
    whole = nct.coverage_curve(experiment, [0, 0.5, 1])
    monkeypatch.setattr(tuning, "CHUNK", 1)
    parts = nct.coverage_curve(experiment, [0, 0.5, 1])
    np.testing.assert_allclose(parts.select_dtypes("number"), whole.select_dtypes("number"))
    assert parts.attrs == whole.attrs


def test_the_plot_shows_the_curve_what_was_tried_and_what_is_far(experiment):
    with pytest.warns(nct.DataWarning, match="far from what") as caught:
        curve = nct.coverage_curve(experiment, level=0.9)
    assert sum("far from what" in str(own.message) for own in caught) == 1
    assert curve.far.tolist() == (curve.effective_n < len(experiment) / 10).tolist()
    ax = nct.plot_coverage(experiment, level=0.9)
    whole, _, tried = ax.lines
    np.testing.assert_allclose(whole.get_ydata(), curve.estimate)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*curve.ci_low, *curve.ci_high}
    assert tried.get_xdata()[0] == pytest.approx(float((experiment.cell >= 2).double().mean()))
    (span,) = ax.patches
    assert span.get_x() == pytest.approx(curve.coverage[curve.far].min() - 0.025)
    caption = " ".join(text.get_text() for text in ax.figure.texts).replace("\n", " ")
    assert all(words in caption for words in ("Hájek", "90%", "In doubt", "far from what"))


def test_a_two_stage_design_tried_its_saturations_and_may_support_no_others():
    options = {"clusters": 10, "cluster_size": 10, "link_probability": 0.3}
    experiment = nct.simulate(design=nct.TwoStage([0, 1]), **options)[0]
    assert nct.coverage_curve(experiment, [0, 1]).attrs["tried"] == [0, 1]
    with pytest.raises(nct.InputError, match=r"cannot support the mean outcome at .* 0\.5"):
        nct.coverage_curve(experiment, [0, 0.5])


@pytest.mark.parametrize(
    "options",
    [
        {"coverage": 60},
        {"coverage": []},
        {"coverage": "x1"},
        {"coverage": [np.nan]},
        {"own": (0, 0)},
    ],
    ids=str,
)
def test_bad_options_are_refused(experiment, options):
    with pytest.raises(nct.InputError, match=f"{next(iter(options))} must be"):
        nct.coverage_curve(experiment, **options)
