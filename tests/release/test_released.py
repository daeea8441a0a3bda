"""Programs and files made for an earlier release keep working. Never remake the samples."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import nct_torch as nct
from tests import examples
from tests.release import fits, surface

SAMPLES = Path(__file__).parents[1] / "samples"
RELEASED_FITS = dict.fromkeys(fits.FITS, 1) | dict.fromkeys(fits.SECOND_RELEASE_FITS, 2)
# The released forests averaged ratios from tiny leaves, which was biased. New fits are corrected,
# and are tested in test_forest_weights.py. Stored forests keep their predictions.
CORRECTED_FITS = ["forest", "staged forest"]


@pytest.fixture(params=[1, 2])
def released_surface(request):
    return json.loads((SAMPLES / f"surface_v{request.param}.json").read_text())


def test_every_name_takes_the_arguments_that_it_took(released_surface):
    today = surface.names()
    assert not released_surface["names"].keys() - today.keys()
    for name, released in released_surface["names"].items():
        if released is None:
            continue
        arguments = {argument["name"]: argument for argument in today[name]}
        for position, old in enumerate(released):
            new = arguments.pop(old["name"])
            assert new["kind"] == old["kind"], (name, old)
            if name.startswith("Experiment") and old["name"] == "device":
                # The default is still the CPU, except that tensors now stay on their own device.
                new = new | {"default": old["default"]}
            assert old["default"] in (None, new["default"]), (name, old)
            assert old["kind"] == "KEYWORD_ONLY" or today[name][position] is new, (name, old)
        assert all(new["default"] is not None for new in arguments.values()), name


def test_every_flag_stays(released_surface):
    today = surface.flags()
    for name, old in released_surface["flags"].items():
        assert set(old["choices"]) <= set(today[name]["choices"]), name
        assert old["required"] or not today[name]["required"], name


# These fits use Hájek's estimator, the adjusted one or the cluster variance somewhere. Their
# intervals were too short, and now have fewer degrees of freedom. All their other numbers stay.
WIDER_INTERVALS = {
    *["recommended", "hajek, messy", "adjusted, messy", "cluster variance", "simulated", "effects"],
    *["bootstrap, hajek", "households", "kept ties", "weights", "trimmed", "everything"],
    "network effects",
}
WIDENING = {"ci_low": -1, "ci_high": 1, "p_value": 1}


@pytest.mark.parametrize("name", [name for name in RELEASED_FITS if name not in CORRECTED_FITS])
def test_seeded_fits_give_the_released_numbers(name):
    with np.load(SAMPLES / f"numbers_v{RELEASED_FITS[name]}.npz") as released:
        for key, table in (fits.FITS | fits.SECOND_RELEASE_FITS)[name]().items():
            values, expected = np.asarray(table, dtype=float), released[f"{name}: {key}"]
            if name in WIDER_INTERVALS and "ci_low" in getattr(table, "columns", ()):
                direction = np.array([WIDENING.get(column, 0) for column in table.columns])
                values = np.where((values - expected) * direction > 0, expected, values)
            np.testing.assert_allclose(values, expected, 1e-9, 1e-9, err_msg=key)


@pytest.mark.parametrize("name", CORRECTED_FITS)
def test_corrected_fits_stay_close_to_the_released_numbers(name):
    with np.load(SAMPLES / f"numbers_v{RELEASED_FITS[name]}.npz") as released:
        old_estimate, old_std_error = released[f"{name}: intervals"].T[:2]
    estimate = fits.numbers(name)["intervals"][:, 0]
    assert np.median(abs(estimate - old_estimate) / old_std_error) < 1


def unpickled(name, release=1):
    return pickle.loads((SAMPLES / f"pickles_v{release}" / f"{name}.pickle").read_bytes())


def test_released_pickles_of_designs_open():
    for design, text in unpickled("designs"):
        assert repr(design) == text
        data = nct.simulate(clusters=4, cluster_size=20, link_probability=0.1, design=design)
        assert data[0].eligible.any()


def test_released_pickles_of_models_open(tmp_path):
    experiment = fits.messy()
    tree, forest, trees, expected = unpickled("models")
    for model, name in ((tree, "tree"), (forest, "forest")):
        np.testing.assert_allclose(model.predict(experiment), expected[name])
        model.save(tmp_path / "again.json")
        examples.assert_same(
            nct.load(tmp_path / "again.json").predict(experiment), model.predict(experiment)
        )
    np.testing.assert_allclose(trees[1].summary().estimate, expected["batch"])
    assert "[0] all" in str(tree)
    assert len(nct.bootstrap(tree, experiment, draws=3).trees) == 3
    np.testing.assert_allclose(tree.fit(experiment).predict(experiment), expected["tree"])


def test_second_release_pickles_of_designs_exposures_and_effects_open():
    designs, others = unpickled("designs", 2)
    for value, text in designs + others:
        assert repr(value) == text
    for design, _ in designs:
        data = nct.simulate(clusters=4, cluster_size=20, link_probability=0.1, design=design)
        assert data[0].eligible.any()


@pytest.mark.parametrize("name", ["tree", "net", "forest", "policy"])
def test_second_release_pickles_of_models_open(name, tmp_path):
    experiment = fits.messy()
    models, _, expected = unpickled("models", 2)
    model = models[name]
    np.testing.assert_allclose(model.predict(experiment)[:60], expected[name])
    model.save(tmp_path / "again.json")
    np.testing.assert_allclose(
        nct.load(tmp_path / "again.json").predict(experiment)[:60], expected[name]
    )
    assert str(model)
    assert len(model.fit(experiment).predict(experiment)) == len(experiment)


def test_second_release_pickles_keep_their_tables():
    models, trees, expected = unpickled("models", 2)
    np.testing.assert_allclose(trees.summary().estimate, expected["batch"])
    np.testing.assert_allclose(models["policy"].value().estimate, expected["value"])
    assert "[0] all" in str(trees[1])


def test_a_released_sweep_of_custom_data_resumes(tmp_path):
    folder = shutil.copytree(SAMPLES / "sweep_v1_custom", tmp_path / "sweep")
    stored = nct.read_sweep(folder)
    shutil.rmtree(folder / "blocks" / "1")
    examples.assert_same(fits.custom_sweep(folder), stored)


def test_second_release_pickles_of_functional_objects_open():
    graph, joint, effect, p, probabilities = unpickled("functional", 2)
    np.testing.assert_allclose(nct.functional.probabilities(p, graph), probabilities)
    expected = nct.functional.joint_probabilities(p, graph)
    np.testing.assert_allclose(joint.probabilities, expected.probabilities, rtol=1e-6)
    assert effect == nct.functional.Effect(3, 4)
