"""The site: these pages, the README as home page, and a page for each section of the reference."""

import re
import shutil
from pathlib import Path

import nct_torch

DOCS = Path(__file__).parent

project = "nct-torch"
release = nct_torch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
default_role = "code"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_member_order = "bysource"
myst_enable_extensions = ["html_image"]
myst_heading_anchors = 4
smartquotes = False  # which would make a dash of a flag's two hyphens
html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False

MADE_BY_THE_PACKAGE = {"Batch", "Stability", "TreeBatch"}  # their constructors are not public
_ROW = re.compile(r"^\| `([\w.]+)` \|([^|]*)\|(.*)$", re.MULTILINE)


def listed() -> dict[str, dict[str, list[str]]]:
    """The public names in each section of the reference, with their methods and attributes."""
    text = (DOCS / "reference.md").read_text(encoding="utf-8")
    return {
        section.partition("\n")[0]: {
            name: re.findall(r"`(\w+)`", members) for name, _, members in _ROW.findall(section)
        }
        for section in text.split("\n## ")[1:]
    }


def _file_name(section: str) -> str:
    return section.lower().replace(" ", "-")


def _entry(name: str, members: list[str]) -> str:
    kind = "class" if name.rpartition(".")[2][0].isupper() else "function"
    shown = f"   :members: {', '.join(members)}\n" if members else ""
    signature = "()" if name in MADE_BY_THE_PACKAGE else ""
    return f".. auto{kind}:: nct_torch.{name}{signature}\n{shown}"


def _generate_reference(app) -> None:
    folder = DOCS / "generated"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for section, names in listed().items():
        entries = [_entry(name, members) for name, members in names.items()]
        if section == "Tensors":
            entries.insert(0, ".. automodule:: nct_torch.functional\n")
        if section == "Commands":
            entries = [".. click:: nct_torch.cli.main:main\n   :prog: nct\n   :nested: full\n"]
        page = "\n".join([f"{section}\n{'=' * len(section)}\n", *entries])
        (folder / f"{_file_name(section)}.rst").write_text(page, encoding="utf-8")


def _linked(row: re.Match[str]) -> str:
    name, meaning, members = row.groups()
    members = re.sub(r"`(\w+)`", rf"{{py:obj}}`~nct_torch.{name}.\1`", members)
    return f"| {{py:obj}}`{name} <nct_torch.{name}>` |{meaning}|{members}"


def _complete(app, page: str, source: list[str]) -> None:
    if page == "index":
        readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
        from_here = re.sub(r'(\]\(|src=")(?!http|#)', r"\1../", readme).replace("../docs/", "")
        source[0] = f"{from_here}\n{source[0]}"
    if page == "reference":
        pages = "".join(f"generated/{_file_name(section)}\n" for section in listed())
        source[0] = _ROW.sub(_linked, source[0]) + f"\n```{{toctree}}\n:hidden:\n{pages}```\n"


def setup(app) -> None:
    app.connect("builder-inited", _generate_reference)
    app.connect("source-read", _complete)
