import re
import shutil
import subprocess

import pytest
from markdown_it import MarkdownIt

import nct_torch as nct
from tests import examples

LABELS = {
    "male": "male_head & 5% $",
    "age": r"#{age}~^\x |<b>",
    "y": "take_up ($ & %)",
    "treatment": "[own] *care*",
}


@pytest.fixture(scope="module")
def tree():
    units, edges, options = examples.frames()
    experiment = nct.Experiment.from_frames(
        units, edges, **options | {"covariates": ["male", "age"]}, labels=LABELS
    )
    tree = nct.NetworkCausalTree(estimator="hajek", max_depth=2, min_size=3, random_state=0)
    assert set(tree.fit(experiment).splits().covariate) == {"male", "age"}
    return tree


def rendered_rows(markdown):
    """What a Markdown reader shows in each cell. Any markup but plain text fails."""
    rows = []
    tokens = MarkdownIt().enable("table").parse(markdown)
    for before, token in zip(tokens, tokens[1:], strict=False):
        if token.type == "tr_open":
            rows.append([])
        elif before.type in ("th_open", "td_open"):
            assert {child.type for child in token.children} <= {"text"}
            rows[-1].append("".join(child.content for child in token.children))
    return rows


def test_markdown_has_the_summarys_figures_and_the_labels_as_text(tree):
    header, *rows, test = rendered_rows(tree.to_markdown(level=0.9))
    assert header == ["Subgroup", "N", "Control mean", LABELS["treatment"], "spillover"]
    assert all(any(LABELS[name] in row[0] for row in rows) for name in ("male", "age"))
    shown = tree.summary(0.9).query("(is_leaf or node == 0) and effect == 'spillover'")
    control = tree.result.view.estimates.cell_mean[shown.node, 0]
    expected = shown.assign(control=control)[
        ["n_estimation", "control", "estimate", "std_error", "ci_low", "ci_high"]
    ]
    found = [list(map(float, re.findall(r"-?[\d.]+", f"{n} {c} {s}"))) for _, n, c, _, s in rows]
    for one, other in zip(sorted(found), sorted(expected.to_numpy().tolist()), strict=True):
        assert one == pytest.approx(other, abs=0.0051)
    p_value = tree.heterogeneity().set_index("effect").p_value["spillover"]
    assert test[-1] == ("< 0.001" if p_value < 0.001 else f"{p_value:.3f}")


def test_latex_escapes_users_text(tree):
    source = tree.to_latex()
    assert r"male\_head \& 5\% \$" in source and r"take\_up (\$ \& \%)" in source
    assert r"\#\{age\}\textasciitilde{}\textasciicircum{}\textbackslash{}x" in source
    assert all(rule in source for rule in (r"\toprule", r"\midrule", r"\bottomrule"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page_at_any_size(tree, tmp_path):
    deep = nct.NetworkCausalTree(max_depth=4, min_size=2, criterion="in_sample", random_state=0)
    deep.fit(nct.simulate("mixed", clusters=40)[0])
    tables = [tree.to_latex(), tree.to_latex(effects=tree.summary().effect), deep.to_latex()]
    assert "(continued)" in tables[2]
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "all.tex").write_text("\n".join([preamble, *tables, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and not re.search("Overfull|too large", done.stdout), done.stdout


def test_labels_that_are_whole_sentences_go_to_the_notes():
    units, edges, options = examples.frames()
    long = "Household characteristics: gender of the head of household, 1=male, 0=female"
    experiment = nct.Experiment.from_frames(units, edges, **options, labels={"male": long})
    tree = nct.NetworkCausalTree(estimator="hajek", effects="treatment", max_depth=1, min_size=3)
    tree.set_params(random_state=0).fit(experiment)
    assert rendered_rows(tree.to_markdown())[2][0] == "male = 0"
    assert f"male: {long}." in tree.to_markdown() and f"male: {long}." in str(tree)
