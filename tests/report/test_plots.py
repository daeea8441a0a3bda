import base64
import csv
import io
import itertools
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.image import imread
from matplotlib.pyplot import subplots
from matplotlib.text import Text
from PIL import Image

import nct_torch as nct
from nct_torch.report import drawing
from nct_torch.report import figure_fonts as fonts
from nct_torch.report.words import wrap
from tests import examples

AWKWARD = ["<b>", "=1+1", "$x_1$", "a & b", "年龄"]


@pytest.fixture(scope="module")
def awkward():
    """Every awkward word is a covariate that the tree uses, and a category."""

    def covariates(units, rng):
        return {name: rng.integers(0, 2, units) for name in AWKWARD} | {
            "kind": rng.choice(AWKWARD, units)
        }

    def effect(x):
        return 8 * x[AWKWARD].sum(axis=1) + 40 * x["kind"].isin(AWKWARD[:2])

    experiment = nct.simulate(
        clusters=60, covariates=covariates, true_effects={"treatment": effect}
    )[0]
    tree = nct.NetworkCausalTree(
        effects="treatment", estimator="hajek", max_depth=4, min_size=3, random_state=0
    )
    return tree.fit(experiment), experiment


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.links = set(), "", []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_users_words_stay_text_in_the_report_its_plots_and_its_tables(awkward, tmp_path):
    tree, experiment = awkward
    stability = nct.bootstrap(tree, experiment, draws=5, seed=0)
    page = Page(
        nct.write_report(tmp_path, tree, experiment, stability=stability).read_text(
            encoding="utf-8"
        )
    )
    assert not page.tags & {"b", "script", "link"} and all(word in page.text for word in AWKWARD)
    assert len(page.links) == 5 and all(
        link.startswith("data:image/svg+xml") for link in page.links
    )
    for link in page.links[:3]:  # the tree, the effects and the stability
        drawn = " ".join(
            ElementTree.fromstring(base64.b64decode(link.partition(",")[2])).itertext()
        )
        assert all(word in drawn for word in AWKWARD)
    with open(tmp_path / "stability.csv", encoding="utf-8-sig") as file:
        assert {row["covariate"] for row in csv.DictReader(file)} == {"kind", "'=1+1", *AWKWARD} - {
            "=1+1"
        }
    assert "b" not in Page(tree._repr_html_()).tags


@pytest.mark.parametrize("seed", [0, 1])
def test_nothing_overlaps_at_depth_4_with_long_names(seed):
    names = [
        f"share of household income from rice in the {n} seasons before the survey"
        for n in range(4)
    ]
    experiment = nct.simulate(
        clusters=60, covariates=lambda n, rng: {name: rng.random(n) for name in names}
    )[0]
    tree = nct.NetworkCausalTree(
        max_depth=4, min_size=3, criterion="in_sample", random_state=seed
    ).fit(experiment)
    assert tree.summary().depth.max() == 4
    drawing, effects = tree.plot(), tree.plot_effects()
    for ax, parts in (
        (drawing, drawing.texts),
        (drawing, drawing.patches),
        (effects, effects.get_yticklabels()),
    ):
        ax.figure.canvas.draw()
        boxes = [part.get_window_extent() for part in parts]
        assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
        assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_the_plots_show_the_summarys_figures(awkward):
    tree, _ = awkward
    table = tree.summary().query("effect == 'treatment'")
    texts = [text.get_text() for text in tree.plot().texts]
    drawn = [float(text) for text in texts if re.fullmatch(r"-?[\d.]+", text)]
    np.testing.assert_allclose(sorted(drawn), sorted(table.estimate), atol=0.051)
    assert {f"[{row.node}]  n = {row.n_estimation:,}" for row in table.itertuples()} <= set(texts)
    assert sorted(tree.plot_effects().lines[0].get_xdata()) == sorted(
        table.query("is_leaf or node == 0").estimate
    )


def test_network_plots_count_every_unit_and_take_the_users_axes():
    experiment, (_, given) = examples.experiment(), subplots()
    assert nct.plot_network(experiment, cluster=3, ax=given) is given
    assert sum(len(points.get_offsets()) for points in given.collections[1:]) == 40
    for ax in nct.plot_degrees(experiment):
        assert isinstance(ax, Axes) and sum(bar.get_height() for bar in ax.patches) == len(
            experiment
        )
    with pytest.raises(nct.InputError, match="no cluster 99"):
        nct.plot_network(experiment, cluster=99)


def test_more_than_two_levels_reach_tables_text_and_plots():
    experiment = nct.simulate(link_probability=0.04, exposure=nct.Exposure([1, 3]))[0]
    effect = nct.Contrast((0, 2), (0, 0))
    tree = nct.NetworkCausalTree(effects=effect, max_depth=1, random_state=0).fit(experiment)
    assert str(effect) in set(tree.summary().effect) & {
        text.get_text() for text in tree.plot().texts
    }
    assert str(effect) in str(tree)
    assert (
        sum(
            "level 2" in text.get_text() for text in nct.plot_network(experiment).get_legend().texts
        )
        == 2
    )


def test_rules_read_as_people_write_them():
    def covariates(units, rng):
        return {"male": rng.integers(0, 2, units), "age": rng.integers(20, 80, units)}

    effect = {"treatment": lambda x: 10 * (x.male == 0) * (1 + (x.age >= 50))}
    experiment = nct.simulate(covariates=covariates, true_effects=effect)[0]
    tree = nct.NetworkCausalTree(
        effects="treatment", estimator="hajek", max_depth=2, random_state=0
    ).fit(experiment)
    assert "male = 0 and age > 49.5" in set(tree.summary().rule)


def test_every_plotted_effect_has_its_own_colours():
    effects = {"treatment": lambda x: 4 + 0 * x.x1, "spillover": lambda x: 8 * x.x1 - 4}
    experiment = nct.simulate(true_effects=effects)[0]
    ax = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(experiment).plot()
    estimates = [text for text in ax.texts if re.fullmatch(r"-?[\d.]+", text.get_text())]
    strong = [text for text in estimates if abs(float(text.get_text())) > 2]
    assert len(strong) == 5
    for text in strong:
        (tile,) = [box for box in ax.patches if box.get_bbox().contains(*text.get_position())]
        red, _, blue, _ = tile.get_facecolor()
        assert (blue - red) * np.sign(float(text.get_text())) > 0.2


def test_saved_figures_have_300_dpi_and_truetype_fonts_at_a_columns_width(tmp_path):
    tree = nct.NetworkCausalTree(max_depth=3, random_state=0)
    tree.fit(nct.simulate(effect_size=2)[0])
    for ax in (tree.plot(), tree.plot_effects()):
        ax.figure.savefig(tmp_path / "figure.png")
        ax.figure.savefig(tmp_path / "figure.pdf")
        with Image.open(tmp_path / "figure.png") as image:
            assert round(image.info["dpi"][0]) == 300 and image.width <= 3.6 * 300
        pdf = (tmp_path / "figure.pdf").read_bytes()
        assert b"/FontFile2" in pdf and b"/Type3" not in pdf
        assert min(text.get_fontsize() for text in ax.figure.findobj(Text) if text.get_text()) > 6.9


def test_a_missing_font_gives_one_warning_for_a_whole_report(tmp_path, monkeypatch):
    units, edges, options = examples.frames()
    labels = {"y": "收入", "treatment": "培训"}
    experiment = nct.Experiment.from_frames(units, edges, **options, labels=labels)
    tree = nct.NetworkCausalTree(max_depth=0).fit(experiment)
    monkeypatch.setattr(fonts, "family_with", lambda character: None)
    with pytest.warns(Warning) as warned:
        nct.write_report(tmp_path, tree, experiment)
    (message,) = [str(warning.message) for warning in warned]
    assert "No installed font has the CJK characters" in message


def test_chinese_is_drawn_in_an_installed_font_that_has_it(awkward):
    if fonts.family_with("年") is None:
        pytest.skip("no Chinese font is installed")
    label = next(text for text in awkward[0].plot().texts if "年龄" in text.get_text())
    files = [findfont(FontProperties(family=[family])) for family in label.get_fontfamily()]
    assert any(get_font(file).get_char_index(ord("龄")) for file in files)


def test_wrapping_breaks_no_word():
    rng = np.random.default_rng(0)
    for width in range(3, 30):
        words = ["".join(rng.choice(list("ab_-é"), rng.integers(1, 40))) for _ in range(12)]
        lines = wrap(" ".join(words), width).split("\n")
        assert " ".join(lines).split() == words
        assert all(len(line) <= width or " " not in line for line in lines)
    assert wrap("家庭收入水平 > 3", 8) == "家庭收入\n水平 > 3"


def test_a_report_refuses_another_trees_stability(awkward, tmp_path):
    tree, experiment = awkward
    other = nct.NetworkCausalTree(max_depth=1, random_state=1).fit(experiment)
    with pytest.raises(nct.InputError, match="not that of this tree"):
        nct.write_report(
            tmp_path, tree, experiment, stability=nct.bootstrap(other, experiment, draws=2)
        )


def test_cropping_the_warnings_leaves_the_rest_of_a_figure_in_place():
    experiment = examples.experiment(clusters=4, size=40, density=0.05)  # It has too few clusters.
    figure = nct.NetworkCausalTree(max_depth=0, random_state=0).fit(experiment).plot().figure
    drawing.freeze_layout(figure)
    above = drawing.area_above_warnings(figure)
    whole, cropped = (
        imread(io.BytesIO(drawing.render(figure, "png", dpi=72, bbox_inches=box)))
        for box in (None, above.from_extents(0, round(72 * above.y0) / 72, above.x1, above.y1))
    )
    assert 0 < len(cropped) < len(whole)
    assert abs(cropped - whole[: len(cropped)]).mean() < 0.005
