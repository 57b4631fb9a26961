"""The files of R, SAS, Stata and SPSS, and Parquet, with their value labels."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial import limits
from ixtrial.errors import InputError
from ixtrial.reading.sheet import Sheet, frame_sheet


def read_parquet(content: bytes) -> Sheet:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(content))
    limits.check_table(file.metadata.num_rows, file.metadata.num_columns)
    return frame_sheet(file.read(use_threads=False).to_pandas(use_threads=False))


def read_with_readstat(content: bytes, reader: str, encoding: str | None, catalogue: Path | None) -> Sheet:
    import pyreadstat

    read = getattr(pyreadstat, reader)
    _, header = read(io.BytesIO(content), metadataonly=True, encoding=encoding)
    limits.check_table(header.number_rows or 0, header.number_columns)
    # A transport file does not say how many rows it has.
    frame, metadata = read(io.BytesIO(content), encoding=encoding, row_limit=limits.ROWS + 1)
    labels = metadata.variable_value_labels
    if catalogue:
        _, catalogued = pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)
        formats = {name.rstrip("."): values for name, values in catalogued.value_labels.items()}
        named = {
            column: name.rstrip(".0123456789") for column, name in metadata.original_variable_types.items() if name
        }
        labels = {column: formats[name] for column, name in named.items() if name in formats}
    sheet = frame_sheet(frame, labels)
    if catalogue and labels:
        sheet.notes.append(f"Value labels are from {catalogue.name}.")
    return sheet


def read_r(content: bytes) -> Sheet:
    import rdata

    workspace = content.startswith(b"RD")
    labels: dict[str, dict[Any, str]] = {}

    def data_frame(columns: dict[str, Any], attributes: Any) -> pd.DataFrame:
        for name, column in columns.items():
            if isinstance(column, _Labelled):
                columns[name], labels[str(name)] = column.values, column.labels
        return rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](columns, attributes)

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": data_frame,
        "haven_labelled": _Labelled,
        "Date": lambda days, _: pd.to_datetime(days, unit="D"),
    }
    parsed = rdata.parser.parse_data(content, extension=".rda" if workspace else ".rds")
    saved = rdata.conversion.convert(parsed, constructor_dict=constructors, default_encoding="utf-8")
    frames = [item for item in (saved.values() if workspace else [saved]) if isinstance(item, pd.DataFrame)]
    if len(frames) != 1:
        raise InputError(f"The R file holds {len(frames)} data frames; save just the trial's, with saveRDS().")
    return frame_sheet(frames[0], labels)


class _Labelled:
    """A column that R's haven package brought from SPSS, Stata or SAS."""

    def __init__(self, values: Any, attributes: Any) -> None:
        named = attributes.get("labels")
        self.values = pd.Series(values)
        self.labels = {}
        if named is not None:
            self.labels = dict(zip(named.values.tolist(), map(str, named.coords[named.dims[0]].values), strict=True))
        missing = self.values.isin(list(attributes.get("na_values", ())))
        if "na_range" in attributes:
            low, high = attributes["na_range"]
            missing |= self.values.between(low, high)
        self.values = self.values.mask(missing).to_numpy()
