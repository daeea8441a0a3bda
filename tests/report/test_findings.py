import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import nct_torch as nct
from nct_torch.report.methods import design_sentence, exposure_sentence
from tests import examples


def said(tree, experiment=None):
    return " ".join(str(tree.presentation(experiment).findings()).split())


def fitted(experiment, **options):
    defaults = {"estimator": "hajek", "max_depth": 2, "random_state": 0}
    return nct.NetworkCausalTree(**defaults | options).fit(experiment)


def test_a_real_difference_is_confirmed_and_placed():
    effects = {"treatment": lambda x: 1 + 3 * x.x1, "spillover": lambda x: 0 * x.x1 - 1}
    experiment = nct.simulate(true_effects=effects)[0]
    tree = fitted(experiment, max_depth=1, normalize="variance")
    text = said(tree, experiment)
    assert "treatment raises the outcome; spillover lowers the outcome" in text
    assert "confirm that the 2 subgroups differ in treatment." in text
    assert "strongest where x1 = 1" in text
    assert f"describe {int(experiment.eligible.sum()):,} of the 3,000 units" in text
    assert f"only the {tree.summary().n_estimation[0]:,} units in 15 held-out clusters" in text
    assert f"to {float(experiment.outcome.max()):.4g}." in text


def test_a_warning_is_printed_once_and_right_below_the_verdict(tmp_path):
    given = examples.arguments()
    experiment = nct.Experiment(**given | {"outcome": given["outcome"] + 100})
    tree = fitted(experiment, estimator="ht", max_depth=0)
    _, verdict, doubts, *_ = str(tree).split("\n\n")
    assert verdict.startswith("These results are in doubt") and "The outcome's mean" in doubts
    assert " ".join(str(tree).split()).count("is large against its spread") == 1
    page = nct.write_report(tmp_path, tree, experiment).read_text("utf-8")
    assert page[: page.index("Methods, to paste")].count("is large against its spread") == 1
    assert not re.search(r" --[a-z]", page.partition("<body>")[2])


def test_a_held_out_tree_also_shows_the_averages_on_all_clusters(tmp_path):
    experiment = nct.simulate(clusters=10)[0]
    tree = fitted(experiment, max_depth=1)
    presentation = tree.presentation(experiment)
    expected = nct.estimate_effects(experiment, estimator="hajek")
    nct.write_report(tmp_path, tree, experiment)
    columns = ["estimate", "std_error", "ci_low", "ci_high", "n"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "averages.csv")[columns], expected[columns])
    first, root = presentation.text().splitlines()[1:3]
    assert first.startswith("all clusters") and f" {expected.estimate[0]:.2f} [" in first
    assert root.startswith("[0] all held-out") and f" {tree.summary().estimate[0]:.2f} [" in root
    assert f"| all clusters | {expected.n[0]:,} |" in (tmp_path / "leaves.md").read_text("utf-8")
    assert "in 5 held-out clusters. Standard errors use the pairwise variance" in said(tree)
    assert "For the averages on all clusters" in said(tree)


def test_noise_is_seldom_called_a_finding():
    trees = nct.NetworkCausalTree(estimator="hajek", max_depth=2, random_state=0).fit_batch(
        nct.simulate(effect_size=0, replicates=60, seed=1)
    )
    texts = [said(tree) for tree in trees if len(tree.splits())]
    assert len(texts) > 40 and all("The splits are untested" in text for text in texts)
    assert np.mean(["may be noise" in text for text in texts]) > 0.9


def test_a_tested_tree_on_noise_finds_no_subgroups():
    tree = nct.NetworkCausalTree.recommended(random_state=0).fit(nct.simulate(effect_size=0)[0])
    assert "No subgroups were found" in str(tree) and "untested" not in str(tree)
    assert "nct.discover" in str(tree)


def test_estimates_that_are_not_honest_confirm_nothing():
    tree = fitted(nct.simulate(effect_size=5)[0], estimate_on="all")
    assert "doubt: - The estimates are not honest" in said(tree) and "confirm" not in said(tree)
    assert "not honest" in tree.to_latex() and "Equal in all leaves" not in tree.to_latex()


@pytest.mark.parametrize(("clusters", "words"), [(6, "Very few clusters"), (14, "only 7 clusters")])
def test_few_clusters_are_mentioned(clusters, words):
    assert words in said(fitted(nct.simulate(clusters=clusters)[0]))
    assert "on only" not in said(fitted(nct.simulate(clusters=30)[0], max_depth=0))


def test_a_failed_design_check_reaches_every_file_and_a_loaded_tree(tmp_path):
    given = examples.arguments(clusters=60, size=40, density=0.04)
    wrong = {"design": nct.Bernoulli(0.53), "outcome": given["outcome"] + 20}
    experiment = nct.Experiment(**given | wrong)
    tree = fitted(experiment, estimator="ht", max_depth=1)
    assert said(tree).count("design check fails") == 1
    assert "means contradict the estimates" in said(tree) and "raises" not in said(tree)
    nct.write_report(tmp_path, tree, experiment)
    for name in ("summary.csv", "heterogeneity.csv", "leaves.tex", "leaves.md", "methods.md"):
        text = (tmp_path / name).read_text("utf-8")
        assert "design check fails" in text and re.search("Horvitz-Thompson|,ht,", text), name
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("even in sign") < page.index("subject to those") < page.index("<img")
    loaded = nct.load(tmp_path / "tree.json")
    for ax in (loaded.plot(), loaded.plot_effects()):
        drawn = " ".join(" ".join(text.get_text().split()) for text in ax.figure.findobj(Text))
        assert "Horvitz-Thompson" in drawn and "In doubt: The design check fails" in drawn


def test_the_methods_name_the_design_exposure_estimator_seed_and_sources(tmp_path):
    experiment = nct.simulate(design=nct.Bernoulli(0.35), clusters=10)[0]
    nct.write_report(tmp_path, fitted(experiment, random_state=77), experiment)
    paragraph, *references = (tmp_path / "methods.md").read_text("utf-8").split("\n\n")
    for words in ("probability 0.35", "at least 1 of", "Hájek", "seed 77", "Forastiere 2025"):
        assert words in paragraph
    assert len(references) == len(re.findall(r" 20\d\d\)", paragraph)) == 3


@pytest.mark.parametrize(
    ("design", "words"),
    [
        (nct.Bernoulli("p"), "its own known probability"),
        (nct.Complete(0.25, strata="sex"), "(by sex), treatment went to 25% of the units"),
        (nct.Complete(1), "to 1 unit,"),
        (nct.TwoStage([0.2, 0.6]), "saturations 0.2 and 0.6, with probabilities 0.5 and 0.5"),
        (nct.MultiArm({"a": 0.5, "b": 0.5}, treated="b"), "b as treated, a as untreated"),
        (nct.Sampled(np.eye(3)), "repeated draws"),
    ],
)
def test_designs_in_words(design, words):
    assert words in design_sentence(design)


def test_exposures_in_words():
    half = nct.simulate(clusters=2, exposure=nct.Exposure(0.5, over="cluster", share=True))[0]
    levels = nct.simulate(clusters=2, link_probability=0.05, exposure=nct.Exposure([1, 3]))[0]
    assert "at least 50% of the others in a unit's cluster are" in exposure_sentence(half)
    assert "levels 1 and 2 start when at least 1 and 3" in exposure_sentence(levels)


def test_discover_says_which_effect_each_split_is_about():
    effects = {"treatment": 1, "spillover": lambda x: 1.5 * x.x1, "total": 1}
    tree = nct.discover(nct.simulate(true_effects=effects)[0], effects=["treatment", "spillover"])
    text = said(tree)
    assert "The search found 2 subgroups, which differ in spillover." in text
    assert "Units with x1 = 0 differ from those with x1 = 1" in text
    assert "There is no clear difference in treatment." in text
    assert "use the cluster variance" in text and "corrected for the search" in text
    assert not re.search("honest|held-out|may be noise", str(tree))


def test_every_output_of_discover_has_the_corrected_intervals(tmp_path):
    experiment = nct.simulate(true_effects={"treatment": lambda x: 0.45 * x.x1}, seed=5)[0]
    tree = nct.discover(experiment, max_depth=1)
    leaves = tree.summary().query("is_leaf and effect == 'treatment'")
    lopsided = (leaves.ci_high + leaves.ci_low) / 2 - leaves.estimate
    row = leaves.loc[lopsided.abs().idxmax()]
    assert lopsided.abs().max() > 0.2 * row.std_error  # The plain interval would be symmetric.

    stability = nct.bootstrap(tree, experiment, draws=10, seed=0)
    page = nct.write_report(tmp_path, tree, experiment, stability=stability).read_text("utf-8")
    decimals = tree.presentation().nodes.decimals["treatment"]
    interval = f"[{row.ci_low:z.{decimals}f}, {row.ci_high:z.{decimals}f}]"
    drawn = [text.get_text() for text in tree.plot().texts]
    assert all(interval in text for text in (str(tree), tree.to_markdown(), page, drawn))
    segments = [part for lines in tree.plot_effects().collections for part in lines.get_segments()]
    assert [row.ci_low, row.ci_high] in [segment[:, 0].tolist() for segment in segments]
    loaded = nct.load(tmp_path / "tree.json").presentation()
    predictions = loaded.predictions(experiment.covariates, intervals=True)
    assert row.ci_low in set(predictions.ci_low) and "bootstrap intervals" not in page
    methods = (tmp_path / "methods.md").read_text("utf-8")
    assert methods.count("Neufeld") == 2 and "biased away" in methods and "seed" not in methods


def test_a_root_says_what_difference_the_study_could_have_found():
    tree = nct.discover(nct.simulate(effect_size=0)[0])
    size = float(tree.result.fitted.trees.detectable[0, 0])
    assert f"80% power for a difference of {size:.2g} in treatment" in said(tree)
    assert "four times in five" in said(tree) and "nct.discover" not in said(tree)
    assert "too few clusters to find" in said(nct.discover(nct.simulate(clusters=5)[0]))
