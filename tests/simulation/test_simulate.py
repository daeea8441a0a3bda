import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch.simulation.scenarios import SCENARIOS
from tests import examples


@pytest.mark.parametrize(
    "options", [*({"scenario": name} for name in SCENARIOS), {"network": "barabasi_albert"}]
)
def test_a_replicate_depends_on_the_seed_and_its_number_alone(options):
    def third(seed, start, replicates):
        own = nct.simulate(**options, clusters=4, seed=seed, start=start, replicates=replicates)[
            3 - start
        ]
        return torch.cat([own.outcome, own.cell, own.adjacency.indices().flatten()]).tolist()

    assert third(1, 0, 5) == third(1, 3, 1) != third(2, 3, 1)


def test_the_scenarios_have_the_papers_effects():
    first, second = (nct.simulate(name, effect_size=2) for name in ("shared", "separate"))
    x = first[0].covariates
    assert_allclose(first.true_effects()[["treatment", "spillover"]].T, [2 * (1 - x.x1 - x.x2)] * 2)
    x = second[0].covariates
    assert_allclose(second.true_effects().treatment, (1 - x.x1) * (2 + 4 * x.x2))
    assert_allclose(second.true_effects().spillover, x.x1 * (2 + 4 * x.x3))
    assert not second.true_effects().total.any()


def test_outcomes_follow_the_true_effects_of_the_observed_cells():
    effects = {"treatment": lambda x: x.x1 + 1, "spillover": 0.5}
    batch = nct.simulate(
        true_effects=effects, baseline=lambda x, rng: 10 * x.x2, effect_size=2, replicates=2
    )
    x, (treated, exposed) = batch[1].covariates, np.divmod(batch[1].cell.numpy(), 2)
    assert_allclose(batch[1].outcome, 10 * x.x2 + 2 * (x.x1 + 1) * treated + exposed)


def test_covariates_and_networks_have_their_stated_laws():
    x = nct.simulate("correlated_0.50", clusters=200)[0].covariates
    assert x.x1.corr(x.x2) == pytest.approx(2 / np.pi * np.arcsin(0.5), abs=0.02)
    assert nct.simulate(clusters=200)[0].adjacency._nnz() / 200 / 9900 == pytest.approx(
        0.01, rel=0.04
    )
    alike = nct.simulate("homophily", clusters=400)[0]
    one, other = alike.covariates.x1.to_numpy()[alike.adjacency.indices().numpy()]
    rates = np.array([(one == other).sum(), (one != other).sum()]) / 400 / 4950
    assert_allclose(rates, 1 / (1 + np.exp([5, 7])), rtol=0.1)
    degree = nct.simulate(network="barabasi_albert")[0].adjacency.indices()[0].bincount()
    assert degree.min() == 1 and degree.sum() == 30 * 2 * 99 and degree.max() > 20


def test_a_real_network_is_kept_and_only_the_treatments_are_redrawn():
    units, edges, options = examples.frames()
    real = nct.Experiment.from_frames(units[::-1], edges, **options)
    batch = nct.simulate(network=real, replicates=2)
    assert torch.equal(batch[1].adjacency.to_dense(), real.adjacency.to_dense())
    assert torch.equal(batch[1].probabilities, real.probabilities) and not torch.equal(
        batch[0].cell, batch[1].cell
    )


def test_the_measures_equal_a_naive_count():
    batch = nct.simulate(effect_size=1.2, clusters=16, replicates=25)
    trees = nct.NetworkCausalTree(max_depth=2, random_state=0).fit_batch(batch)
    leaves, units, rules = [], [], []
    for number, (experiment, tree) in enumerate(zip(batch, trees, strict=True)):
        table = tree.intervals(experiment).query("effect == 'treatment'").reset_index()
        table = table.assign(
            leaf=tree.apply(experiment), truth=batch.true_effects(number).treatment
        )
        table = table.assign(
            error=table.estimate - table.truth, covered=table.eval("ci_low <= truth <= ci_high")
        )
        table = table.assign(held=np.isin(experiment.cluster, tree.estimation_clusters_))[
            experiment.eligible.numpy()
        ]
        held = table[table.held]
        units.append([held.error.mean(), (held.error**2).mean(), held.covered.mean()])
        for truth in (1.2, -1.2):
            own = table[table.truth == truth]
            rules.append(
                found := ((table.leaf == own.leaf.iloc[0]) == (table.truth == truth)).all()
            )
            error = abs(own.estimate.iloc[0]) - 1.2
            leaves += [[error, error**2, abs(error) <= 1.959964 * own.std_error.iloc[0]]] * int(
                found
            )
    measures = (
        nct.evaluate(trees, batch).query("effect == 'treatment' and rule == 0").set_index("measure")
    )
    assert 0.2 < np.mean(rules) < 0.9 and measures.value.rules_found == pytest.approx(
        np.mean(rules)
    )
    assert_allclose(measures.value[["leaf_bias", "leaf_mse", "leaf_coverage"]], np.mean(leaves, 0))
    assert_allclose(measures.value[["unit_bias", "unit_mse", "unit_coverage"]], np.mean(units, 0))
    assert_allclose(
        measures.mc_error[["unit_bias", "unit_mse", "unit_coverage"]], pd.DataFrame(units).sem()
    )


def test_trees_of_another_batch_are_refused():
    trees = nct.NetworkCausalTree().fit_batch(nct.simulate(replicates=2))
    for change in ({"seed": 1}, {"effect_size": 5}):
        with pytest.raises(nct.InputError, match="not fitted on this batch"):
            nct.evaluate(trees, nct.simulate(replicates=2, **change))


def test_a_batch_with_the_same_outcomes_and_other_covariates_is_refused():
    tables = np.random.default_rng(0).normal(size=(2, 3000, 3))
    one, other = (
        nct.simulate(covariates=table, true_effects={"treatment": 1.0}) for table in tables
    )
    assert torch.equal(one[0].outcome, other[0].outcome)
    with pytest.raises(nct.InputError, match="not fitted on this batch"):
        nct.evaluate(
            nct.NetworkCausalTree(criterion="in_sample", random_state=0).fit_batch(one), other
        )
