"""A fit's tables as plain text."""

from collections.abc import Mapping, Sequence

import pandas as pd


def as_text(heading: str, tables: Mapping[str, pd.DataFrame], notes: Sequence[str]) -> str:
    sections = [
        f"{title}:\n{table.to_string(index=False, na_rep='', float_format='{:.5g}'.format)}"
        for title, table in tables.items()
        if len(table)
    ]
    return "\n\n".join([heading, *sections, *notes])
