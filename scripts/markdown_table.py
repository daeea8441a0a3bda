"""The scripts print Markdown, which is what the docs hold."""

from typing import Any

import pandas as pd


def show(title: str, rows: Any, digits: int = 3) -> None:
    def text(value: Any) -> str:
        if isinstance(value, float):
            return "" if value != value else f"{value:z.{digits}f}"
        return str(value)

    table = pd.DataFrame(rows).astype(object).map(text)
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    print(f"## {title}\n", *(f"| {' | '.join(line)} |" for line in lines), "", sep="\n", flush=True)
