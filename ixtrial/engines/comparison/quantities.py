"""Tables in the long format in which they are compared: table, term, quantity, value."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import pandas as pd

from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner

KEYS = ["table", "term", "quantity"]


def quantities(runner: Runner, requests: Iterable[Request]) -> pd.DataFrame:
    return long_format((request, runner.table(request)) for request in requests)


def long_format(tables: Iterable[tuple[Request, pd.DataFrame]]) -> pd.DataFrame:
    rows = [row for request, table in tables for row in _rows(request, table)]
    return pd.DataFrame(rows, columns=[*KEYS, "value"])


def _rows(request: Request, table: pd.DataFrame) -> Iterator[tuple[str, str, str, float]]:
    names = table.columns.tolist()
    numeric = [name for name, dtype in table.dtypes.items() if dtype.kind in "biuf" and name not in request.keys]
    for cells in table.to_numpy(object).tolist():
        row = dict(zip(names, cells, strict=True))
        term = " / ".join(filter(None, (str(row[key]) for key in request.keys)))
        for name in numeric:
            yield request.table, term, name, float(row[name])
        if isinstance(error := row.get("error"), str):
            for sign, multiple, source in re.findall(r"([-+]) (?:(\d+) )?(.+?)(?= [-+] |$)", error):
                yield request.table, term, f"error[{source}]", float(sign + (multiple or "1"))
