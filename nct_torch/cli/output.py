"""What a command prints and writes: results, warnings, and the files of `--out` and `--save`."""

import contextlib
import errno
import re
import shlex
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath
from typing import Any

import click

import nct_torch as nct
from nct_torch.cli.flags import Flags, flag_name
from nct_torch.cli.study_file import study_text
from nct_torch.errors import Finding, InputError
from nct_torch.io.writing import REPORT, as_csv, as_json, can_replace, replace_files

FORMAT: Flags = {
    "format": (
        click.Choice(["text", "csv", "json"]),
        "The format of the results on standard output. [default: text]",
    )
}
PAPER_FORMAT: Flags = {
    "format": (
        click.Choice(["text", "csv", "json", "latex", "markdown"]),
        "The format of the results on standard output. The last two are tables for a paper. "
        "[default: text]",
    )
}


def out_flag(contents: str) -> Flags:
    """Return the definition of the flag `--out`. Its help says that it writes `contents`."""
    return {"out": (click.Path(file_okay=False), f"Write {contents} in this folder.")}


# Translating the library's messages, which name Python options and functions

# Matches a call such as TwoStage(saturations=(0, 1)), whose arguments must not become flags.
_CALL = r"\b[A-Z]\w+\((?:[^()]|\([^()]*\))*\)"
_QUOTED = r"(?<!\w)'[^']*'(?!\w)"
_VALUE = r"""(?P<value>"[^"]*"|'[^']*'|\[[^\]]*\]|-?[\w.]*\w)"""
_OPTION = (
    r"(?<![\w/\\.-])(?P<backtick>`)?"  # The name must not be part of a path or of a flag.
    rf"(?P<option>[a-z_]+)\b(?:={_VALUE})?"
    r"(?(backtick)`|(?![/\\]|\.\w))"
)
_PYTHON_TERM = re.compile(f"{_CALL}|{_QUOTED}|{_OPTION}")
# These are names of flags, but in messages they refer to covariates, so they are not translated.
_COVARIATE_NAMES = ("in_degree", "cluster_size")
_FUNCTIONS = {
    "check": "check",
    "compare_exposures": "exposures",
    "discover": "discover",
    "estimate_effects": "effects",
    "power": "power",
    "randomization_test": "effects --randomization-test",
    "sweep": "sweep",
}
# Phrases in the library's messages that need their own translation to command-line terms.
_EQUIVALENTS = {
    "Complete(50) or Complete(0.5)": "--treated 50 or --treated 0.5",
    "nct.Threshold(1)": "--threshold 1",
    "`exposure`": "--threshold or --cuts",
    "cluster=None": "no --cluster",
    'null="no_effect"': "with --randomization-test no_effect",
    "Exposure(0.5, share=True)": "--cuts 0.5 --share",
    "use MultiArm": "use --arms",
    "remove those clusters from the table": "remove those clusters with --keep-if 'COLUMN!=VALUE'",
}


def translate_to_flags(message: str) -> str:
    """Return a message from the library with flags and commands in place of Python's names.

    An option's name is translated if it is in backticks, has a value as in `estimator="hajek"`,
    or contains an underscore. Text in single quotes comes from the user's data, and is left
    unchanged.
    """
    commands = getattr(click.get_current_context().find_root().command, "commands", {})
    params = [param for command in commands.values() for param in command.params]
    options = {param.name for param in params if isinstance(param, click.Option)}

    def translate(match: re.Match[str]) -> str:
        option, value = match["option"], match["value"]
        if option not in options:
            return match[0]
        if value is None:
            is_option = match["backtick"] or ("_" in option and option not in _COVARIATE_NAMES)
            return flag_name(option) if is_option else match[0]
        if value == "True":
            return flag_name(option)
        if value == "False":
            return {"directed": "--undirected", "in_degree": "--no-in-degree"}.get(option, match[0])
        if value.startswith("["):
            value = re.sub(r"""[ '"]""", "", value[1:-1])
        value = "none" if value == "None" else value.strip("'\"")
        return f"{flag_name(option)} " + (f'"{value}"' if re.search("[ ()]", value) else value)

    for phrase, replacement in _EQUIVALENTS.items():
        message = message.replace(phrase, replacement)
    for function, command in _FUNCTIONS.items():
        message = re.sub(rf"`?\bnct\.{function}\b(\(\w*\))?`?", f"nct {command}", message)
    return _PYTHON_TERM.sub(translate, message)


# Printing


def print_message(text: str) -> None:
    """Print to standard error. If that stream is closed or full, the command still goes on."""
    with contextlib.suppress(OSError):
        click.echo(text, err=True)


class WarningLog:
    """The warnings of one command, each of which is printed once.

    Warnings are held back until the results are printed, because the text of the results already
    includes some of them. Only the remaining warnings go to standard error.

    Attributes:
        warnings: every distinct warning so far.
        print_at_once: whether to print warnings without waiting, as a long run should.
    """

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.print_at_once = False
        self._printed_count = 0

    def add(self, warning: Warning | str, *_: Any, **__: Any) -> None:
        """Record a warning. This method stands in for `warnings.showwarning`."""
        finding = next(iter(getattr(warning, "args", ())), None)
        text = finding if isinstance(finding, Finding) else str(warning)
        if text not in self.warnings:
            self.warnings.append(text)
        if self.print_at_once:
            self.print_pending()

    def print_pending(self, *, except_for: Iterable[str] = ()) -> None:
        """Print the warnings not yet printed. Skip `except_for`, which the results will show."""
        stated = set(except_for)
        stated_topics = {(item.code, item.subject) for item in stated if isinstance(item, Finding)}
        for text in self.warnings[self._printed_count :]:
            topic = (text.code, text.subject) if isinstance(text, Finding) else None
            if text not in stated and topic not in stated_topics:
                print_message(f"Warning: {translate_to_flags(text)}")
        self._printed_count = len(self.warnings)


def warning_log() -> WarningLog:
    return click.get_current_context().ensure_object(WarningLog)


def print_result(text: str, *, stated_warnings: Iterable[str] = ()) -> None:
    """Print pending warnings, except `stated_warnings`, and then `text` to standard output."""
    warning_log().print_pending(except_for=stated_warnings)
    try:
        click.echo(text.removesuffix("\n"))
    except OSError as error:
        if error.errno == errno.EPIPE:  # click exits quietly when a reader such as `head` stops.
            raise
        raise InputError(f"Cannot write to standard output: {error.strerror}.") from None


def print_table(table: Any, output_format: str | None) -> None:
    """Print a DataFrame as text, which is the default, or as CSV or JSON."""
    if output_format in (None, "text"):
        print_result(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    else:
        print_result(as_csv(table) if output_format == "csv" else as_json(table))


def print_findings(findings: Any, details: str, heading: str = "") -> None:
    """Print the heading, then the sentences that summarise a result, and then the details."""
    parts = [heading, str(findings.reworded(translate_to_flags)), details]
    stated = [*findings.warnings, *findings.cautions, *findings.statements]
    print_result("\n\n".join(filter(None, parts)), stated_warnings=stated)


def print_presentation(presentation: Any, output_format: str | None) -> None:
    """Print the results of a model, or the average effects, in the format that was asked for."""
    if output_format in (None, "text"):
        print_findings(presentation.findings(), presentation.text(), presentation.heading())
    elif output_format == "latex":
        print_result(presentation.paper_table().latex())
    elif output_format == "markdown":
        print_result(presentation.paper_table().markdown())
    else:
        print_table(presentation.provenance.added_to(presentation.table()), output_format)


# Writing files


def _input_paths(ctx: click.Context) -> list[Path]:
    """Return the data files that the command reads."""
    names = ("units", "edges", "assignments", "matrix_ids")
    return [Path(ctx.params[name]).expanduser() for name in names if ctx.params.get(name)]


def check_save_path(ctx: click.Context) -> None:
    """Raise an error if `--save` would overwrite a non-empty file that is not a saved fit."""
    if ctx.params["save"] is None or not (path := Path(ctx.params["save"])).exists():
        return
    if path.is_file():
        with contextlib.suppress(InputError):
            if path.stat().st_size == 0 or nct.load(path) is not None:
                return
    raise InputError(
        f"--save would overwrite {path}, which is not a saved fit. Choose another name, such as "
        "fit.json."
    )


def write_folder(ctx: click.Context, files: Mapping[str, bytes], run_kind: str) -> None:
    """Write `files` in the folder of `--out`, with the study file that repeats the command.

    Args:
        run_kind: the type of output, such as "report". Earlier output of this type is replaced.
    """
    folder = Path(ctx.params["out"])
    study = study_text(ctx, folder).encode()
    # The folder may already hold the user's own study file, or that of another command.
    study_name = "study.toml"
    if not can_replace(folder / study_name, study, run_kind):
        study_name = f"study-{ctx.command.name}.toml"
    replace_files(folder, {**files, study_name: study}, run_kind=run_kind, inputs=_input_paths(ctx))
    written = "report.html" if "report.html" in files else ", ".join(files) or "the results"
    ctx.call_on_close(lambda: print_message(f"Wrote {written} and {study_name} in {folder}"))


def write_report(
    ctx: click.Context, presentation: Any, notes: Iterable[str], run_kind: str = REPORT
) -> None:
    """Write a report in the folder of `--out`. `notes` say how the data were read.

    Paths in the report are shortened to file names, so as not to reveal where the user keeps files.
    """
    from nct_torch.report.document import report_files

    names = _short_names(ctx)
    arguments = [_shorten_argument(argument, names) for argument in ctx.meta["arguments"]]
    command = shlex.join(["nct", str(ctx.command.name), *arguments])
    notes = [_shorten_paths(translate_to_flags(note), names) for note in notes]
    write_folder(ctx, report_files(presentation, notes, command, translate_to_flags), run_kind)


def _short_names(ctx: click.Context) -> dict[str, str]:
    """Map each path argument to its file name, or to folder/name if two files share a name."""
    paths = {
        str(value): PurePath(value)
        for param in ctx.command.params
        if isinstance(param.type, click.Path) and (value := ctx.params.get(str(param.name)))
    }
    name_counts = Counter(path.name for path in set(paths.values()))
    return {
        typed: "/".join(path.parts[-2:]) if name_counts[path.name] > 1 else path.name or typed
        for typed, path in paths.items()
    }


def _shorten_paths(text: str, names: dict[str, str]) -> str:
    """Replace each path in `text` by its short name from `names`. "./a/b" also matches "a/b"."""
    spellings = {str(PurePath(typed)): name for typed, name in names.items()} | names
    any_path = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    return re.sub(rf"(?<![\w/\\.])(?:{any_path})", lambda match: spellings[match[0]], text)


def _shorten_argument(argument: str, names: dict[str, str]) -> str:
    """If an argument is an absolute path or a path with "..", shorten it to the file's name.

    Other paths are kept, so that the command that the report shows can still be run.
    """
    flag, equals_sign, value = argument.partition("=")
    if not argument.startswith("--"):
        flag, equals_sign, value = "", "", argument
    path = PurePath(value)
    if value in names and (path.is_absolute() or ".." in path.parts):
        return f"{flag}{equals_sign}{names[value]}"
    return argument
