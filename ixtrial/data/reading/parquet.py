"""Parquet, with the index that pandas saved."""

from __future__ import annotations

import io

import pandas as pd

from ixtrial import limits
from ixtrial.data.reading.sheet import Sheet
from ixtrial.data.reading.typed import column_by_column, columns_sheet, frame_sheet
from ixtrial.errors import InputError


def read_parquet(content: bytes) -> Sheet:
    from pyarrow import array, parquet

    file = parquet.ParquetFile(io.BytesIO(content))
    limits.check_table(file.metadata.num_rows, file.metadata.num_columns)
    saved = (file.schema_arrow.pandas_metadata or {}).get("columns", ())
    # Parquet has categories only for text, but pandas notes the others.
    categorical = [column["field_name"] for column in saved if column["pandas_type"] == "categorical"]

    def read(names: list[str] | None) -> pd.DataFrame:
        table = file.read(names, use_threads=False)
        for name in set(categorical) & set(table.column_names):
            if not hasattr(table[name].type, "index_type"):
                categories = array(pd.Categorical(table[name].to_pylist()))
                table = table.set_column(table.column_names.index(name), name, categories)
        return table.to_pandas(use_threads=False, ignore_metadata=names is not None, integer_object_nulls=True)

    try:
        return frame_sheet(read(None))
    except (MemoryError, InputError):
        raise
    except Exception:
        return columns_sheet(column_by_column(file.schema_arrow.names, read), file.metadata.num_rows)
