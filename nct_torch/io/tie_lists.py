"""Reading edge lists and surveys.

An edge list has a row for each tie. A survey has a row for each respondent, and either a column
for each nomination or a checkbox column for each person who could be named.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nct_torch._options import Layout
from nct_torch.errors import InputError, some
from nct_torch.io.cells import distinct_values, plain_id, to_ids, to_values
from nct_torch.io.formats import warn_about_short_rows
from nct_torch.io.grid import Column, FileOptions, Grid, as_list, fold, tidy, warn_at
from nct_torch.io.parsing import YES_NO, NumberParser, is_number, is_word, missing_for_ids

UNNAMED_INDEX = ("", "unnamed: 0")  # The header of the row numbers that R and pandas write.
# The usual names of the source column, each with the matching name of the target column.
_END_NAMES = {"source": "target", "from": "to", "ego": "alter", "sender": "receiver", "src": "dst"}
_NUMBERED_END_STEMS = ("id", "id_", "node", "node_", "vertex", "unit")
_SOURCE_WORDS = {*_END_NAMES, "id", "respondent"}
_HEADER_WORDS = {*_SOURCE_WORDS, *_END_NAMES.values(), "friend", "node", "name"}
_CHECKBOX_VALUES = YES_NO | {"checked": 1.0, "unchecked": 0.0}
_SAMPLED_ROWS = 5000


@dataclass(frozen=True)
class NetworkOptions:
    """The options of `read_network` that say where the ties are in a file."""

    layout: Layout
    source: str | None
    targets: list[str]
    weight: str | None
    unit: str | None
    cluster: str | None
    file: FileOptions

    @property
    def tie_columns(self) -> list[str]:
        return [*as_list(self.source), *self.targets, *as_list(self.weight)]


def distinct_labels(cells: Iterable[Any]) -> set[str]:
    """Return the different ids in these cells as text, without blanks."""
    return {plain_id(tidy(cell)) for cell in set(cells)} - {"", "nan"}


def _mask_digits(label: str) -> str:
    return re.sub(r"\d+", "#", label)


def has_header(grid: Grid, wanted: list[str]) -> bool:
    """Return whether the first row of an edge list or a survey is a header rather than data."""
    if grid.header is not None:
        return True
    first_row = grid.row(0)
    names = {name for name in map(fold, wanted) if not re.fullmatch(r"column\d+", name)}
    if names.intersection(map(fold, first_row)):
        return True
    cells = [cell for cell in first_row if cell]
    if all(map(is_number, cells)):
        if cells == ["0", "1"] and len(grid.columns) == 2:
            remedy = "If it is a header, give the columns names."
            warn_at(grid.place(0), "header_assumed", "this was read as a tie from 0 to 1", remedy)
        return False
    if wanted:
        return bool(names)
    ends = first_row[:2]
    if not first_row[0] or set(map(fold, ends)) <= _HEADER_WORDS:
        return True
    ids = distinct_labels(cell for column in grid.columns[:2] for cell in pd.unique(column[1:]))
    if ids.intersection(ends) or any(map(is_number, ends)):
        return False
    if set(map(_mask_digits, ends)) <= set(map(_mask_digits, ids)):
        return False
    if _HEADER_WORDS.intersection(re.findall(r"[a-z]+", fold(" ".join(ends)))):
        return True
    if any(map(is_name_of_column, first_row, grid.columns)):
        return True
    raise InputError(
        f"{grid.place(0)} ({some(cells)}) could be the header or the first tie. If it is the "
        "header, give its names as `source` and `target`. If not, give 'column1' and 'column2'."
    )


def is_name_of_column(first_cell: str, column: np.ndarray) -> bool:
    """Return whether the first cell looks like a header: a word above ids such as 12 or hh12."""
    below = distinct_labels(column[1:_SAMPLED_ROWS])
    if not below or not is_word(first_cell):
        return False
    all_have_digits = all(re.search(r"\d", label) for label in below)
    return not any(map(is_word, below)) or (all_have_digits and not re.search(r"\d", first_cell))


def _data_columns(grid: Grid) -> list[int]:
    """Return the positions of the data columns, skipping an unnamed first column of row numbers."""
    if grid.header is None:
        return grid.filled_columns()
    has_index = fold(grid.header[0]) in UNNAMED_INDEX and len(grid.header) > 2
    return list(range(has_index, len(grid.header)))


def find_named_ends(grid: Grid) -> list[int]:
    """Return the positions of two columns with names such as source and target, or else []."""
    names = set(map(fold, grid.names))
    pairs = list(_END_NAMES.items())
    pairs += [(f"{stem}1", f"{stem}2") for stem in _NUMBERED_END_STEMS if f"{stem}3" not in names]
    return [grid.find(name) for name in next(filter(names.issuperset, pairs), ())]


def listed_ties(grid: Grid, options: NetworkOptions, unit_ids: Iterable[Any]) -> pd.DataFrame:
    """Return the ties of an edge list or a survey. `unit_ids` help to interpret unclear cells."""
    source, weight, cluster = (
        None if name is None else grid.find(name)
        for name in (options.source, options.weight, options.cluster)
    )
    targets = [grid.find(name) for name in options.targets]
    if source in targets:
        raise InputError(f"`source` and `target` both name the column {options.source!r}.")
    if cluster is not None and cluster in (source, weight, *targets):
        raise InputError(f"{options.cluster!r} cannot hold both the clusters and the ties.")
    columns = [position for position in _data_columns(grid) if position != cluster]
    if len(columns) < 2:
        raise InputError(
            f"{grid.name} has one column, but a network needs two. If the file has several "
            "columns, give `separator`."
        )
    layout = options.layout
    if layout == "auto":
        layout = _detect_layout(grid, columns, source, targets, weight)
    if layout == "edges":
        if weight is None and "weight" in map(fold, grid.names):
            weight = grid.find("weight")
        source, targets = _edge_columns(grid, columns, source, targets, weight)
        warn_about_short_rows(grid)
    elif weight is not None:
        raise InputError("Survey columns have no `weight`. Leave it out, or use an edge list.")
    else:
        source, targets = _survey_columns(grid, columns, source, targets)

    missing = options.file.missing
    ties, rows = _read_ends(grid, source, targets, missing, unit_ids)
    if weight is not None:  # `stack` ignores value labels, so that the weights stay numbers.
        parser = NumberParser(grid, options.file.decimal)
        weights = to_values(grid.stack([weight]), missing, parser, numbers_only=True)
        ties["weight"] = weights.to_numpy()[rows]
    if cluster is not None:
        clusters = to_ids(grid.column(cluster), missing_for_ids(missing))
        ties[options.cluster] = clusters.array.take(rows)
    if layout == "survey":
        ties = ties[ties["target"].notna()].reset_index(drop=True)
    names = grid.names
    target_names = ", ".join(names[position] for position in targets[:5])
    target_names += ", ..." if len(targets) > 5 else ""
    ties.attrs["column_names"] = {"source": names[source], "target": target_names}
    return ties


def _detect_layout(
    grid: Grid, columns: list[int], source: int | None, targets: list[int], weight: int | None
) -> Layout:
    """Return "edges" or "survey" for a table that is not a matrix. Refuse an ambiguous table."""
    if targets:
        return "survey" if len(targets) > 1 else "edges"
    names = grid.names
    columns = [index for index in columns if index != weight and fold(names[index]) != "weight"]
    if len(columns) <= 2 or find_named_ends(grid):
        return "edges"
    if _numbered_runs(grid, columns):
        source, targets = _survey_columns(grid, columns, source, [])
        respondents = distinct_labels(grid.columns[source])

        def count_respondents(positions: list[int]) -> int:
            cells = (cell for index in positions for cell in grid.columns[index][:_SAMPLED_ROWS])
            return len(distinct_labels(cells) & respondents)

        others = [
            count_respondents([index]) for index in columns if index not in (source, *targets)
        ]
        if count_respondents(targets) > max(others, default=0):
            return "survey"
        if _read_checkboxes(grid, source, targets, []) is not None:
            return "survey"
    elif grid.header is not None and source is None:
        # In an edge list, ids repeat in the first column, and most of them are also in the second.
        first, second = (distinct_labels(grid.columns[index]) for index in columns[:2])
        if len(first) < 0.9 * len(grid) and 2 * len(first & second) >= len(first | second):
            return "edges"
    raise InputError(
        f"{grid.name}: it is not clear which of {some(names, 20)} hold the ties. Give `source` and "
        '`target`, with several targets for a survey, or layout="edges" for the first two columns.'
    )


def _numbered_runs(grid: Grid, columns: list[int]) -> list[list[int]]:
    """Find groups of similarly named columns, such as friend1 to friend5, or REDCap checkboxes."""
    groups = defaultdict(list)
    for position, name in enumerate(grid.header or ()):
        if position in columns:
            groups[_mask_digits(re.sub("___.+", "___#", fold(name)))].append(position)
    # Unless a column is called "id", the first column is taken to hold the respondents' ids.
    # A group that includes that column, such as V1, V2, V3, is then not a group of nominations.
    return [
        group
        for pattern, group in groups.items()
        if "#" in pattern and len(group) > 1 and ("id" in groups or columns[0] not in group)
    ]


def _survey_columns(
    grid: Grid, columns: list[int], source: int | None, targets: list[int]
) -> tuple[int, list[int]]:
    """Return the positions of the respondent and nomination columns, detecting them if needed."""
    names = grid.names
    if not targets:
        runs = _numbered_runs(grid, columns)
        if len(runs) > 1:
            raise InputError(
                f"{grid.name} has several runs of numbered columns, beginning "
                f"{some(names[run[0]] for run in runs)}. List the nominations in `target`."
            )
        source = columns[0] if source is None and not runs else source
        targets = runs[0] if runs else [position for position in columns if position != source]
    if source is None:
        others = [position for position in columns if position not in targets]
        others = [position for position in others if fold(names[position]) == "id"] or others
        if len(others) != 1:
            raise InputError(
                f"{grid.name}: name the column of respondents' ids in `source`. The columns are "
                f"{some(names, 20)}."
            )
        source = others[0]
    return source, targets


def _edge_columns(
    grid: Grid, columns: list[int], source: int | None, targets: list[int], weight: int | None
) -> tuple[int, list[int]]:
    """Return the positions of an edge list's source and target columns, given or detected."""
    if len(targets) > 1:
        raise InputError('An edge list has one `target`. For several, use layout="survey".')
    names = grid.names
    free = [
        index
        for index in find_named_ends(grid) or columns
        if index not in (source, weight, *targets)
    ]
    needed = (source is None) + (not targets)
    if len(free) < needed or (needed == 1 and len(free) > 1):
        raise InputError(
            f"{grid.name}: give both `source` and `target`. The columns are {some(names, 20)}."
        )
    if needed == 2 and [fold(names[index]) in _SOURCE_WORDS for index in free[:2]] == [False, True]:
        raise InputError(
            f"{grid.name}: the column {names[free[1]]!r} looks like the source, but comes second. "
            "Give `source` and `target`."
        )
    source = free.pop(0) if source is None else source
    return source, targets or free[:1]


def _read_ends(
    grid: Grid, source: int, targets: list[int], missing: Sequence[Any], unit_ids: Iterable[Any]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the source and target of each tie, and the row of the grid that it comes from."""
    n_rows = len(grid)
    column = grid.stack([source, *targets])
    # `cells` holds the position of each nomination in `column`, sorted by respondent.
    cells = np.arange(n_rows, len(column.values)).reshape(len(targets), n_rows).T.ravel()
    if (ticked := _read_checkboxes(grid, source, targets, missing)) is not None:
        cells = cells[ticked.ravel()]
        named = _checkbox_ids(grid, source, targets, unit_ids)[cells // n_rows - 1]
    else:
        cells, named = _split_lists_of_ids(column, n_rows, cells, unit_ids)
    # The sources and the targets are converted together, so that they get the same type.
    origins = np.concatenate([np.arange(n_rows), cells])
    values = np.concatenate([column.values[:n_rows].astype(named.dtype), named])
    ids = to_ids(Column(values, lambda index: column.place(origins[index])), missing)
    codes = {code for code in map(tidy, missing) if code.isdecimal()}
    for row in np.flatnonzero(ids[:n_rows].isna()).tolist() if codes else ():
        if (code := tidy(values[row]).removesuffix(".0")) in codes:
            problem = f"the id {code} is listed as missing, so this unit's ties were lost"
            warn_at(column.place(row), "id_read_as_missing", problem, "Remove it from `missing`.")
            break
    rows = cells % n_rows
    return pd.DataFrame({"source": ids.array.take(rows), "target": ids.array[n_rows:]}), rows


def _read_checkboxes(
    grid: Grid, source: int, targets: list[int], missing: Sequence[Any]
) -> np.ndarray | None:
    """Return a mask of the ticked boxes, of shape (rows, targets), or None if the cells are ids."""
    is_redcap = "___" in grid.names[targets[0]]
    if len(targets) < 2 and not is_redcap:
        return None
    distinct = distinct_values(grid.stack(targets), missing)
    answers = [text.casefold() for text in distinct.texts[distinct.present]]
    if not set(answers) <= _CHECKBOX_VALUES.keys():
        return None
    is_ticked = np.zeros(len(distinct.texts), dtype=bool)
    is_ticked[distinct.present] = [_CHECKBOX_VALUES[answer] for answer in answers]
    ticked = is_ticked[distinct.indices].reshape(len(targets), len(grid)).T
    if is_redcap:
        return ticked
    # Unless the survey tool REDCap wrote the file, 0 and 1 could be ids. They are read as ticks
    # only if some respondent's id is neither 0 nor 1, and a 1 occurs in several columns.
    respondents = distinct_labels(map(fold, grid.columns[source]))
    has_other_ids = not respondents <= _CHECKBOX_VALUES.keys()
    has_words = any(len(answer) > 1 and is_word(answer) for answer in answers)
    return ticked if has_other_ids and (has_words or ticked.any(0).sum() > 1) else None


def _checkbox_ids(
    grid: Grid, source: int, targets: list[int], unit_ids: Iterable[Any]
) -> np.ndarray:
    """Return the id at the end of each checkbox column's name, such as 102 for friend___102."""
    all_names = grid.names
    names = [all_names[position] for position in targets]
    respondents = distinct_labels(grid.columns[source])
    # The survey tool REDCap writes column names in lower case, so look up each id's real spelling.
    known = {fold(label): label for label in distinct_labels(unit_ids) | respondents}
    endings = [re.sub(r"^.*___|^.*\D(?=\d+$)", "", name) for name in names]
    ids = [known.get(fold(ending), ending) for ending in endings]
    if not all("___" in name for name in names):
        if len(set(ids)) < len(ids) or 2 * len(respondents.intersection(ids)) <= len(respondents):
            raise InputError(
                f"{grid.name}: the columns {some(names, 3)} hold ticks such as 0 and 1, not ids. "
                "If each stands for one person, end its name with that id, as in friend___102."
            )
        problem = f"a 1 or a yes in column {names[0]!r} was read as naming {ids[0]!r}, and so on"
        remedy = f"To confirm this, name the columns as REDCap does, as in friend___{ids[0]}."
        warn_at(grid.name, "checkboxes_assumed", problem, remedy)
    return np.array(ids, dtype=object)


def _split_lists_of_ids(
    column: Column, n_rows: int, cells: np.ndarray, unit_ids: Iterable[Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Split cells such as `102 103` into ids. Return the cell that each id came from, and the ids.

    `column` holds the ids of the `n_rows` respondents, followed by their nominations. `cells` holds
    the positions of the nominations in `column`.
    """
    if column.values.dtype != object:
        return cells, column.values[cells]
    indices, values, texts = column.distinct
    if not re.search(r"[;,| ]", "".join(texts)):
        return cells, column.values[cells]
    sources = {texts[index] for index in np.unique(indices[:n_rows])}
    singles = [text for text in texts if not re.search(r"[;,| ]", text)]
    known = distinct_labels([*unit_ids, *sources, *singles])
    longest = max(map(len, known), default=0)
    sources_are_formatted = any(plain_id(text) != text.removesuffix(".0") for text in sources)
    contents = [[value] for value in values]
    for index, text in enumerate(texts):
        pieces = re.split("[;,|]" if re.search("[;,|]", text) else " ", text)
        parts = [piece.strip() for piece in pieces if piece.strip()]
        if len(parts) < 2 or text in known or text in sources:
            continue
        is_list = known.issuperset(parts) or all(map(str.isdecimal, parts))
        if (number := plain_id(text)) != text:  # The text may be one number, such as 1 001.
            if sources_are_formatted or any(part[0] == "0" and part not in known for part in parts):
                continue
            if number in known and known.issuperset(parts):
                raise InputError(
                    f"{column.place(int(np.argmax(indices == index)))}: {text!r} could be the id "
                    f"{number} or a list of ids. Write one id in each cell, without separators."
                )
            is_list = number not in known and (len(number) > longest or not known.isdisjoint(parts))
        if is_list:
            contents[index] = parts
    counts = np.array(list(map(len, contents)))[indices[cells]]
    if counts.max() > 1:
        cell = cells[np.argmax(counts > 1)]
        problem = f"{texts[indices[cell]]!r} was read as a list of ids, as were any cells like it"
        remedy = "If it is one id, write it without spaces or separators."
        warn_at(column.place(cell), "several_ids_in_cell", problem, remedy)
    named = [label for index in indices[cells].tolist() for label in contents[index]]
    return cells.repeat(counts), np.array(named, dtype=object)
