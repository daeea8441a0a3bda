"""The comparison of exposures, against a list of every assignment."""

import numpy as np
import pytest
import scipy.linalg

import nct_torch as nct
from tests import reference

SIZE = 7
RNG = np.random.default_rng(3)
BLOCKS = [(RNG.random((SIZE, SIZE)) < 0.45) * (1 - np.eye(SIZE)) for _ in range(3)]
ADJACENCY = scipy.linalg.block_diag(*BLOCKS)
P = RNG.uniform(0.15, 0.6, 3 * SIZE)
WEIGHT = RNG.uniform(0.5, 3, 3 * SIZE)
DESIGNS = {
    "coins": (nct.Bernoulli(P), [reference.coins(own) for own in P.reshape(3, SIZE)]),
    "urns": (nct.Complete(3), [reference.urns(np.zeros(SIZE), {0: 3})] * 3),
}


def plan(design=DESIGNS["coins"][0], **options):
    given = {"treatment": None, "outcome": None, "adjacency": ADJACENCY}
    given |= {"covariates": P[:, None], "cluster": np.arange(3).repeat(SIZE)}
    return nct.Experiment(design=design, **given | options)


@pytest.mark.filterwarnings("ignore::nct_torch.DataWarning")
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("floor", "weight"), [(0, None), (0.02, WEIGHT)])
def test_the_table_equals_enumeration(design, floor, weight):
    design, laws = DESIGNS[design]
    candidates = [nct.Threshold(2), nct.Exposure([1, 2]), nct.Exposure(0.5, share=True)]
    experiment = plan(design, min_probability=floor, sample_weight=weight)
    table = nct.compare_exposures(experiment, candidates)
    assert table.exposure.unique().tolist() == list(map(repr, candidates))
    for exposure in candidates:
        twin = reference.Twin(ADJACENCY, laws, exposure.cuts, share=exposure.share)
        kept = twin.eligible & (twin.pi[:, twin.required].min(1) >= floor)
        pi = twin.pi[kept][:, twin.required]
        v = (np.ones(len(kept)) if weight is None else weight)[kept]
        own = table[table.exposure == repr(exposure)]
        assert kept.any() and (own.eligible == kept.sum()).all()
        assert own.cell.tolist() == [divmod(cell, twin.levels) for cell in twin.required]
        np.testing.assert_allclose(own.eligible_share, kept.mean())
        np.testing.assert_allclose(own.rare_share, (pi.min(1) < 0.01).mean())
        np.testing.assert_allclose(own.expected_n, pi.sum(0), rtol=1e-9)
        np.testing.assert_allclose(own.effective_n, v.sum() ** 2 / (v**2 @ (1 / pi)), rtol=1e-9)


def test_what_was_drawn_does_not_matter():
    run = plan(treatment=P > 0.4, outcome=WEIGHT)
    assert nct.compare_exposures(run).equals(nct.compare_exposures(plan()))


def test_an_exposure_that_reaches_nobody_keeps_nobody():
    table = nct.compare_exposures(plan(), SIZE)
    assert table.eligible.tolist() == table.effective_n.tolist() == [0] * 4


def test_required_cells_apply_to_every_exposure():
    table = nct.compare_exposures(plan(required_cells=[(0, 0), (1, 0)]), [1, SIZE])
    assert table.cell.tolist() == [(0, 0), (1, 0)] * 2
    assert (table.eligible == 3 * SIZE).all()


def test_the_default_thresholds_suit_the_number_of_treated_neighbours():
    options = {"covariates": np.zeros((402, 1)), "cluster": np.arange(2).repeat(201)}
    villages = plan(nct.Bernoulli(0.4), adjacency=None, exposure=nct.Threshold(75), **options)
    names = nct.compare_exposures(villages).exposure.unique().tolist()
    assert names == [f"Threshold({q})" for q in (1, 20, 40, 60, 75, 80, 100, 120, 140, 160)]
    own = nct.Exposure(0.5, share=True)
    assert nct.compare_exposures(plan(exposure=own)).exposure.iloc[-1] == repr(own)


def test_simulated_probabilities_are_announced_and_close():
    far = nct.Exposure(1, over="inverse_distance")
    with pytest.warns(nct.DataWarning, match="simulated"):
        table = nct.compare_exposures(plan(), far)
    twin = reference.Twin(ADJACENCY, DESIGNS["coins"][1], over="inverse_distance")
    np.testing.assert_allclose(table.expected_n, twin.pi[twin.eligible].sum(0), atol=0.15)


@pytest.mark.parametrize(
    ("exposures", "message"),
    [
        ([], "No exposure is listed"),
        ([0.5], "q must be"),
        ("two", "must be an exposure"),
        (nct.Exposure(1, over="edge_weights"), "needs edge weights"),
    ],
)
def test_bad_exposures_are_refused(exposures, message):
    with pytest.raises(nct.InputError, match=message):
        nct.compare_exposures(plan(), exposures)


def test_the_plot_shows_the_table():
    table = nct.compare_exposures(plan(), [1, 3])
    units, cells = nct.plot_exposures(plan(), [1, 3])
    common, rare = (np.array([bar.get_width() for bar in own]) for own in units.containers)
    first = table.drop_duplicates("exposure")
    assert rare.any()
    np.testing.assert_allclose(common + rare, first.eligible)
    np.testing.assert_allclose(rare, first.eligible * first.rare_share)
    drawn = {line.get_label(): list(line.get_xdata()) for line in cells.lines}
    assert drawn == {str(cell): list(own.effective_n) for cell, own in table.groupby("cell")}
