"""The examples in the README, the docs and the notebooks run, and print what the pages show."""

import ast
import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

import nct_torch as nct
from nct_torch.cli.main import main

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [README, *sorted(ROOT.glob("docs/*.md"))]
}
FENCE = r"```(\w+)\n((?:(?!```).*\n)*)```\n"


def commands(block):
    lines = block.replace("\\\n", " ").splitlines()
    return [
        shlex.split(line, comments=True)[1:]
        for line in lines
        if line.startswith("nct ") and "--paper" not in line and line != "nct demo --out demo"
    ]


def examples(text):
    """Each block that can be run, with the block of output that follows it directly, if any."""
    found = re.findall(rf"^{FENCE}(?:\n(?=```text){FENCE})?", text, re.MULTILINE)
    return [
        (language, code, shown)
        for language, code, _, shown in found
        if language == "python" or (language == "sh" and commands(code))
    ]


def run_command(arguments):
    done = CliRunner().invoke(main, arguments)
    assert done.exit_code == 0 and done.stdout, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    run_command(["demo", "--out", str(folder)])
    return folder


@pytest.fixture
def beside_the_demo(demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page", [path for path, text in PAGES.items() if examples(text)], ids=lambda path: path.name
)
def test_the_examples_print_what_is_shown(page, beside_the_demo, capsys):
    names = {}
    for language, code, shown in examples(PAGES[page]):
        if language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        else:
            printed = "".join(map(run_command, commands(code)))
        for part in shown.split("...\n"):
            assert part in printed
    if page.name in ("README.md", "guide.md"):
        ignored = (ROOT / ".gitignore").read_text().split()
        assert {f"{path.name}/" for path in beside_the_demo.iterdir()} <= set(ignored)


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"docs/([\w-]+\.md)", PAGES[README]))
    assert linked == {page.name for page in PAGES} - {"README.md", "index.md"}


def test_troubleshooting_quotes_messages_that_exist():
    strings = [
        node.value
        for path in ROOT.glob("nct_torch/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    quoted = re.findall(r'^\| "(.*?)"', PAGES[ROOT / "docs" / "troubleshooting.md"], re.MULTILINE)
    assert quoted and not [words for words in quoted if words not in "\n".join(strings)]


def test_the_citation_is_of_this_version():
    assert f"\nversion: {nct.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("error::nct_torch.errors.DataWarning")
def test_the_notebooks_run(path, beside_the_demo, capsys):
    """Without a kernel, which would import torch again. A cell shows its last expression."""
    names = {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            *first, last = ast.parse("".join(cell["source"])).body
            exec(compile(ast.Module(first, []), path.name, "exec"), names)
            exec(compile(ast.Interactive([last]), path.name, "single"), names)
    shown = capsys.readouterr().out
    assert shown and not re.search(r"\bnan\b", shown)
