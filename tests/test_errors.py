import pytest

import nct_torch as nct

CALLS = {
    "tree": nct.NetworkCausalTree(random_state=0).fit,
    "forest": nct.NetworkCausalForest(n_trees=10, random_state=0).fit,
    "effects": nct.estimate_effects,
    "curve": nct.coverage_curve,
}


@pytest.mark.parametrize("call", CALLS)
def test_a_warning_points_at_the_callers_line(call):
    real = nct.simulate(clusters=12)[0]
    misdeclared = nct.Experiment(
        covariates=real.covariates,
        treatment=real.cell // 2,
        outcome=real.outcome,
        adjacency=real.adjacency,
        cluster=real.cluster,
        design=nct.Bernoulli(0.2),
    )
    with pytest.warns(nct.DataWarning) as raised:
        CALLS[call](misdeclared)
    assert {warning.filename for warning in raised} == {__file__}
