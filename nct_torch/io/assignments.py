"""Reading draws of an assignment, for a `Sampled` design."""

import os

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some
from nct_torch.inputs.labels import locate
from nct_torch.io.tables import read_table


def read_assignments(path: str | os.PathLike[str], ids: pd.Series) -> np.ndarray:
    """(draws, units) in the order of `ids`, from a table with that column and one for each draw."""
    table = read_table(path, ids=[str(ids.name)])
    own = table.pop(ids.name)
    if own.duplicated().any():
        raise InputError(
            f"{path} repeats the ids {some(own[own.duplicated()])}. Give each unit one row."
        )
    row = locate(ids.tolist(), own.tolist())
    if (row < 0).any():
        raise InputError(
            f"{path} has no row for the ids {some(ids[row < 0])}. Give every unit its draws."
        )
    table = table.iloc[row]
    if (bad := np.argwhere(~table.isin([0, 1]).to_numpy())).size:
        name = table.columns[bad[0, 1]]
        unit = some([ids.iloc[bad[0, 0]]])
        raise InputError(
            f"{path}: the draw {name!r} is not 0 or 1 for id {unit}. Recode it, or remove the "
            "column."
        )
    return table.to_numpy(bool).T
