import os
import signal

import pytest

import nct_torch as nct
from nct_torch.io.writing import replace_files

OLD = {"summary.csv": b"old", "stability.csv": b"old", "report.html": b"old"}
NEW = {"summary.csv": b"new", "leaves.tex": b"new", "report.html": b"new"}
MINE = {"notes.txt": b"mine"}


def contents(folder):
    return {
        path.name: path.read_bytes()
        for path in folder.iterdir()
        if path.suffix != ".json" or path.name[0] != "."
    }


@pytest.fixture
def folder(tmp_path):
    replace_files(tmp_path, OLD)
    (tmp_path / "notes.txt").write_bytes(b"mine")
    return tmp_path


def at_rename(monkeypatch, number, action):
    """Files are renamed 12 times: 4 are drafted, 4 moved out and 4 moved in."""
    real, calls = os.replace, iter(range(100))

    def replace(source, target):
        if next(calls) == number:
            action()
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)


@pytest.mark.parametrize("number", range(12))
def test_ctrl_c_at_any_moment_leaves_one_whole_run(folder, monkeypatch, number):
    at_rename(monkeypatch, number, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        replace_files(folder, NEW)
    assert contents(folder) in (OLD | MINE, NEW | MINE)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("number", range(12))
def test_a_file_that_cannot_be_written_leaves_the_old_run(folder, monkeypatch, number):
    def fail():
        raise PermissionError(13, "In use")

    at_rename(monkeypatch, number, fail)
    with pytest.raises(nct.InputError, match="In use"):
        replace_files(folder, NEW)
    assert contents(folder) == OLD | MINE


def test_a_new_run_replaces_the_old_one_and_says_what_it_removed(folder):
    with pytest.warns(nct.DataWarning, match="Removed 'stability.csv'"):
        replace_files(folder, NEW)
    assert contents(folder) == NEW | MINE


def test_files_that_the_user_edited_or_made_are_never_lost(folder):
    edits = {"summary.csv": b"edited", "stability.csv": b"edited too", "leaves.tex": b"my table"}
    for name, content in (edits | {"leaves.kept.tex": b"taken"}).items():
        (folder / name).write_bytes(content)
    with pytest.warns(nct.DataWarning) as warned:
        replace_files(folder, NEW)
    assert contents(folder) == NEW | MINE | {
        "summary.kept.csv": b"edited",
        "stability.csv": b"edited too",
        "leaves.kept.tex": b"taken",
        "leaves.kept-2.tex": b"my table",
    }
    said = " ".join(str(warning.message) for warning in warned)
    assert "kept as summary.kept.csv" in said and "also holds 'stability.csv'" in said


@pytest.mark.parametrize("manifest", [None, "[damaged"])
def test_nothing_is_overwritten_in_a_folder_without_a_usable_manifest(tmp_path, manifest):
    if manifest:
        (tmp_path / ".nct-files.json").write_text(manifest)
    (tmp_path / "summary.csv").write_bytes(b"mine")
    with pytest.warns(nct.DataWarning, match="kept as summary.kept.csv"):
        replace_files(tmp_path, NEW)
    assert contents(tmp_path) == NEW | {"summary.kept.csv": b"mine"}


def test_runs_of_different_kinds_share_a_folder(folder):
    for content in (b"first", b"second"):
        replace_files(folder, {"power.csv": content}, run_kind="power")
    replace_files(folder, NEW)
    assert contents(folder) == NEW | MINE | {"power.csv": b"second"}


def test_an_input_file_is_neither_renamed_nor_removed(folder):
    with pytest.raises(nct.InputError, match="an input file has that name"):
        replace_files(folder, NEW, inputs=[folder / "summary.csv"])
    replace_files(folder, NEW, inputs=[folder / "stability.csv"])
    assert contents(folder) == NEW | MINE | {"stability.csv": b"old"}


def test_a_saved_model_outlasts_a_run_of_another_kind(tmp_path):
    for files in ({"tree.json": b"1"}, {"forest.json": b"2"}, {"tree.json": b"3"}):
        replace_files(tmp_path, files)
    assert contents(tmp_path) == {"tree.json": b"3", "forest.json": b"2"}


def test_a_folder_in_a_files_place_is_refused(folder):
    (folder / "leaves.tex").mkdir()
    with pytest.raises(nct.InputError, match="'leaves.tex'.* a folder has that name"):
        replace_files(folder, NEW)
    assert (folder / "summary.csv").read_bytes() == b"old"
