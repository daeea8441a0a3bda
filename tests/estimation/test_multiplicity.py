"""Several outcomes, against separate analyses and Holm's method worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch.estimation.multiplicity import for_outcomes, holm

pytestmark = pytest.mark.filterwarnings("ignore::nct_torch.DataWarning")


def households(outcome, **options):
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"home": np.arange(400) // 2, "w": rng.integers(0, 2, 400)})
    for name, effect in {"income": 0.5, "health": 0.0, "debt": 0.3}.items():
        units[name] = (rng.normal(size=400) + effect * units.w).mask(rng.random(400) < 0.1)
    units = units.assign(
        sparse=units.debt.mask((units.w == 1) & (units.home < 120)),
        complete=units.debt.fillna(0),
        enrolled=units.w.where(units.income.notna()),
    )
    return nct.Experiment.from_frames(
        units,
        None,
        cluster="home",
        treatment="w",
        outcome=outcome,
        design=nct.Bernoulli(0.5),
        **{"missing_outcome": "drop"} | options,
    )


def test_holm_steps_down_and_skips_missing_values():
    adjusted = holm(np.array([0.04, np.nan, 0.01, 0.03, 0.7]))
    assert_allclose(adjusted, [0.09, np.nan, 0.04, 0.09, 0.7])
    assert_allclose(holm(np.array([0.6, 0.9])), [1, 1])


def test_each_outcome_keeps_its_own_units_and_shares_the_probabilities():
    first, names = households("income"), ["health", "income", "debt"]
    experiments = for_outcomes(first, names)
    table = nct.estimate_effects(first, outcomes=names)
    for name, experiment in experiments.items():
        assert (
            experiment.sample.probabilities.log_probability
            is first.sample.probabilities.log_probability
        )
        assert experiment.dropped == households(name).dropped
        rows = table[table.outcome == name].drop(columns=["outcome", "p_adjusted"])
        pd.testing.assert_frame_equal(
            rows.reset_index(drop=True), nct.estimate_effects(households(name))
        )
    for _, family in table.groupby("effect"):
        assert_allclose(family.p_adjusted, holm(family.p_value.to_numpy()))


@pytest.mark.parametrize(
    ("outcomes", "message"), [([], "one or more"), (["debt", "debt"], "twice"), (["det"], "debt")]
)
def test_bad_outcomes_are_refused(outcomes, message):
    with pytest.raises(nct.InputError, match=message):
        nct.estimate_effects(households("income"), outcomes=outcomes)


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("complete", {"missing_outcome": "error"}, "'debt'.* is missing"),
        ("income", {"takeup": "enrolled"}, "'enrolled'.* is missing"),
        ("income", {"covariates": ["debt"]}, "'debt' is a covariate"),
    ],
)
def test_each_outcome_is_checked_as_the_first_one_was(outcome, options, message):
    experiment = households(outcome, **options)
    with pytest.raises(nct.InputError, match=message):
        for_outcomes(experiment, ["debt"])


def test_a_warning_about_one_outcome_names_it():
    with pytest.warns(nct.DataWarning, match="units that lack 'sparse'"):
        table = nct.estimate_effects(households("income"), outcomes=["income", "sparse"])
    headlines = [warning.headline for warning in table.attrs["warnings"]]
    assert "Attrition differs between the cells (for sparse)" in headlines
    assert all(headline.endswith("(for sparse)") for headline in headlines)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "debt"}, "'debt' holds the observed outcome"),
        ({"estimator": "adjusted", "outcome_model": np.zeros(400)}, "only one outcome"),
    ],
)
def test_options_that_do_not_suit_every_outcome_are_refused(options, message):
    with pytest.raises(nct.InputError, match=message):
        nct.estimate_effects(households("income"), outcomes=["income", "debt"], **options)
