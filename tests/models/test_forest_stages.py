import json
import pickle
import re
import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch import _tuning as tuning
from nct_torch.forest.ensemble import little_bags
from nct_torch.io.saving import write_model
from tests import examples


def simulated(seed=0, clusters=40, baseline=None, **effects):
    return nct.simulate(
        clusters=clusters,
        seed=seed,
        true_effects=effects,
        baseline=baseline,
        covariates=lambda n, rng: rng.normal(size=(n, 4)),
    )


def forest(**options):
    return nct.NetworkCausalForest(**{"n_trees": 20, "max_depth": 5, "random_state": 0} | options)


def small(**changes):
    return examples.arguments(clusters=12, size=40, density=0.04, messy=True) | changes


def test_stages_remove_the_pull_toward_the_mean():
    effect = {"treatment": lambda x: x.x1 + x.x2 + x.x3}
    unseen = simulated(1, 3, **effect)
    truth = unseen.true_effects().treatment
    experiment = simulated(**effect)[0]
    one, several = (forest(stages=k).fit(experiment).predict(unseen[0]) for k in (1, "auto"))
    assert np.polyfit(truth, one.treatment, 1)[0] < 0.75
    assert 0.85 < np.polyfit(truth, several.treatment, 1)[0] < 1.1
    assert ((several.treatment - truth) ** 2).mean() < 0.6 * ((one.treatment - truth) ** 2).mean()


def test_the_data_choose_the_stages_and_the_user_can():
    flat = simulated(treatment=1)[0]
    assert forest().fit(flat).stages_ < 4
    assert forest().fit(simulated(treatment=lambda x: x.x1 + x.x2)[0]).stages_ >= 4
    assert forest(stages=3).fit(flat).stages_ == 3


def test_a_covariate_that_predicts_only_the_outcome_is_taken_out_and_is_not_important():
    def baseline(x, rng):
        return 3 * x.x4 + rng.normal(size=len(x))

    batch = simulated(baseline=baseline, treatment=lambda x: 2.0 * (x.x1 > 0))
    truth = batch.true_effects(effects=["treatment", "spillover"])
    one, several = (forest(stages=k).fit(batch[0]) for k in (1, "auto"))
    errors = [((own.predict(batch[0]) - truth) ** 2).mean().sum() for own in (one, several)]
    assert errors[1] < 0.5 * errors[0]
    assert several.importance().covariate[0] == "x1"


def test_the_splits_gains_add_up_to_the_variance_of_the_predictions():
    experiment = nct.Experiment(**small())
    fitted = forest(stages=3).fit(experiment)
    variance = fitted.predict(experiment)[experiment.eligible.numpy()].var(ddof=0).sum()
    assert_allclose(fitted.result.view.nodes.gain.sum() / 20, variance)


def test_stages_do_not_mistake_degree_for_spillover():
    """Units with more friends are exposed more often. Here they also have higher outcomes."""
    given = examples.arguments(clusters=40, size=60, density=0.03)
    noise = np.random.default_rng(1).normal(size=len(given["cluster"]))
    outcome = 2 * given["adjacency"].sum(1) + noise
    experiment = nct.Experiment(**given | {"outcome": outcome})
    naive = outcome[experiment.cell == 1].mean() - outcome[experiment.cell == 0].mean()
    predicted = forest(stages=4).fit(experiment).predict(experiment).spillover.mean()
    measured = nct.estimate_effects(experiment, effects="spillover", estimator="hajek").iloc[0]
    assert naive > 2
    assert abs(predicted - measured.estimate) < 2 * measured.std_error < 1


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "ht", "criterion": "honest"}, {"estimator": "adjusted"}]
)
def test_chunks_and_shared_bins_change_nothing(options, monkeypatch):
    experiment = nct.Experiment(**small())
    with warnings.catch_warnings(action="ignore", category=nct.DataWarning):
        whole = forest(n_trees=10, stages=3, **options).fit(experiment).intervals(experiment)
        monkeypatch.setattr(tuning, "CHUNK", 1)
        monkeypatch.setattr(tuning, "SHARED_BINS", 0)
        apart = forest(n_trees=10, stages=3, **options).fit(experiment).intervals(experiment)
    examples.assert_same(whole, apart)


def test_a_staged_forest_is_saved_and_pickled_whole(tmp_path):
    experiment = nct.Experiment(**small())
    fitted = forest(stages=3).fit(experiment)
    fitted.save(tmp_path / "forest.json")
    for other in (nct.load(tmp_path / "forest.json"), pickle.loads(pickle.dumps(fitted))):
        assert (other.stages, other.stages_) == (3, 3)
        assert other.intervals(experiment).equals(fitted.intervals(experiment))

    model = json.loads((tmp_path / "forest.json").read_text())["model"]
    model["record"]["numerator"]["shape"].reverse()
    write_model(tmp_path / "forest.json", model)
    with pytest.raises(nct.InputError, match="a ratio has the wrong shape"):
        nct.load(tmp_path / "forest.json")
    model["record"]["chain"]["values"][0] = 20
    write_model(tmp_path / "forest.json", model)
    with pytest.raises(nct.InputError, match="chain is out of range"):
        nct.load(tmp_path / "forest.json")


def test_a_forest_of_the_first_release_has_one_stage(request):
    old = nct.load(request.config.rootpath / "tests" / "samples" / "forest_v1.json")
    assert old.stages == old.stages_ == 1


def test_the_variance_is_the_documented_one():
    from scipy.stats import truncnorm

    votes = np.random.default_rng(0).normal(size=(8, 5))
    between = votes.mean(1).var(ddof=1)
    within = votes.var(1, ddof=1).mean() / 5
    scale = max(between, within) * np.sqrt(2 / 8)
    positive = truncnorm.mean(-(between - within) / scale, np.inf, between - within, scale)
    found = little_bags(torch.tensor(votes)[None, :, :, None], torch.ones(1, 8, 1, dtype=bool))
    assert_allclose([float(own) for own in found], [votes.mean(), positive + between / 8])


@pytest.mark.parametrize("stages", [0, 1.5, "many", None, True])
def test_bad_stages_are_refused(stages):
    with pytest.raises(nct.InputError, match=r"stages.*auto"):
        forest(stages=stages).fit(examples.experiment())


def test_a_fit_that_cannot_have_stages_says_so():
    experiment = nct.Experiment(**small())
    with pytest.warns(nct.DataWarning, match="one stage, because net is not a contrast"):
        asked = forest(effects="net", stages=3).fit(experiment)
    one = forest(effects="net", stages=1).fit(experiment)
    assert asked.predict(experiment).equals(one.predict(experiment))
    given = forest(estimator="adjusted", outcome_model=np.zeros(len(experiment))).fit(experiment)
    assert given.stages_ == 1 and "one stage" in given.notes_[0]


def test_ties_across_clusters_are_noted_and_too_many_refused():
    given = small(cross_cluster="keep")
    given["adjacency"][np.arange(40), np.arange(40) + 40] = 1
    with warnings.catch_warnings(action="ignore", category=nct.DataWarning):
        experiment = nct.Experiment(**given)
        notes = " ".join(forest(stages=1, n_trees=100).fit(experiment).notes_)
        share = int(re.search(r"which keeps about (\d+)%", notes)[1]) / 100
        ego, alter = experiment.adjacency.indices()
        reached = ego[experiment.cluster[ego] != experiment.cluster[alter]].unique()
        inside = 1 - float(experiment.eligible[reached].sum() / experiment.eligible.sum())
        # A side has 3 of the 12 clusters, so 2 in 11 of the others' sources lie on it by chance.
        assert inside < 0.9 and abs(share - (inside + (1 - inside) * 2 / 11)) < 0.05
        dense = examples.arguments(clusters=4, size=12, density=0.9)
        everywhere = nct.Experiment(**dense | {"cluster": np.arange(48) % 6}, cross_cluster="keep")
    with pytest.raises(nct.InputError, match="Too many ties run between the clusters"):
        forest().fit(everywhere)
