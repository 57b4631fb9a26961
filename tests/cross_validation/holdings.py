"""The ways in which one table can be held: each column's type, the container, and the file format."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyreadstat


def arrow(kind):
    return lambda cells: pd.Series(pyarrow.array(cells, kind), dtype=pd.ArrowDtype(kind))


def of_dtype(dtype):
    return lambda cells: pd.Series(cells, dtype=dtype)


def each(convert, holder=None):
    """`convert` is applied to every cell that is not missing."""
    return lambda cells: (holder or of_dtype(object))([None if cell is None else convert(cell) for cell in cells])


def marked(missing):
    return lambda cells: pd.Series([missing if cell is None else cell for cell in cells], dtype=object)


def as_decimal(cell):
    return Decimal(str(cell))


# Each takes a list, in which None is missing.
ANY = [of_dtype(None), of_dtype(object), marked(np.nan), marked(pd.NA)]
NUMBERS = [
    *(*ANY, of_dtype("float64"), of_dtype("float32"), of_dtype("Float64"), of_dtype("Float32")),
    *(of_dtype(pd.SparseDtype(float)), arrow(pyarrow.float64()), arrow(pyarrow.float32())),
    *(each(np.float32), each(as_decimal), each(as_decimal, arrow(pyarrow.decimal128(12, 3)))),
]
WHOLE = [*NUMBERS, of_dtype("Int64"), of_dtype("UInt8"), arrow(pyarrow.int16()), each(np.int8)]
TEXT = [
    *(*ANY, of_dtype("string[python]"), of_dtype("string[pyarrow]"), of_dtype("category"), each(np.str_)),
    *(arrow(pyarrow.string()), arrow(pyarrow.large_string())),
    arrow(pyarrow.dictionary(pyarrow.int8(), pyarrow.string())),
    lambda cells: pd.Series(pd.Categorical(cells, ["unused", *sorted(filter(None, set(cells)))], ordered=True)),
]
CODES = [*WHOLE, of_dtype("category"), each(str), each(str, of_dtype("string"))]
TRUTHS = [*ANY, of_dtype("boolean"), arrow(pyarrow.bool_()), each(np.bool_), of_dtype("category")]


def pick(rng, choices):
    return choices[rng.randint(len(choices))]


def in_pandas(rng, columns, holders):
    frame = pd.DataFrame({name: pick(rng, holders[name])(cells) for name, cells in columns.items()})
    frame = frame[list(rng.permutation(list(frame)))].assign(unused=[{"kind": object()}] * len(frame))
    levels = list(rng.choice(list(columns), rng.randint(1, 4), replace=False))
    indexed = [
        lambda: frame,
        lambda: frame.set_axis(rng.randint(5, size=len(frame))),
        lambda: frame.set_index(levels),
        lambda: frame.set_index(levels, drop=False),
        lambda: frame.set_index(levels, append=True),
        lambda: dict(frame.items()),
    ]
    return pick(rng, indexed)()


def in_polars(rng, columns, holders):
    def series(name, cells):
        text = polars.Enum(sorted(filter(None, set(cells)))) if holders[name] is TEXT else None
        kinds = {
            id(NUMBERS): [polars.Float64, polars.Float32, polars.Decimal(12, 3)],
            id(TEXT): [polars.String, polars.Categorical, text],
            id(TRUTHS): [polars.Boolean],
        }.get(id(holders[name]), [polars.Int64, polars.UInt8, polars.Float64])
        return polars.Series(name, cells).cast(pick(rng, kinds))

    frame = polars.DataFrame([series(name, cells) for name, cells in columns.items()])
    frame = frame.with_columns(unused=polars.lit([1, 2]))
    return pick(rng, [frame, frame.lazy(), frame.to_dict()])


def in_numpy(rng, columns, holders):
    def masked(cells):
        filler = next(cell for cell in cells if cell is not None)
        return np.ma.array([filler if cell is None else cell for cell in cells], mask=[cell is None for cell in cells])

    arrays = {name: pick(rng, [masked, np.array])(cells) for name, cells in columns.items()}
    records = np.rec.fromarrays([np.array(cells) for cells in columns.values()], names=list(columns))
    return pick(rng, [arrays, records, columns, pyarrow.table(columns)])


CONTAINERS = [in_pandas, in_pandas, in_pandas, in_polars, in_numpy]


def _without_booleans(frame):
    """For the formats that have no such type."""
    truths = [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "boolean"]
    return frame.assign(**{name: frame[name].map({True: "TRUE", False: "FALSE"}) for name in truths})


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "csv with semicolons": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", na_rep="NA"),
    "tsv": lambda frame, path: frame.to_csv(path, sep="\t", index=False, encoding="utf-16", compression="gzip"),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "parquet with an index": lambda frame, path: frame.set_index(list(frame)[1:3]).to_parquet(path),
    "parquet from polars": lambda frame, path: polars.from_pandas(frame).write_parquet(path),
    "sav": lambda frame, path: pyreadstat.write_sav(_without_booleans(frame), path),
    "zsav": lambda frame, path: pyreadstat.write_sav(_without_booleans(frame), path, compress=True),
    "dta": lambda frame, path: pyreadstat.write_dta(_without_booleans(frame), path),
    "dta of Stata 10": lambda frame, path: _without_booleans(frame).to_stata(path, write_index=False, version=114),
    "xpt": lambda frame, path: pyreadstat.write_xport(_without_booleans(frame), path),
}
# R makes these from a CSV file, as `trial`.
R_WRITERS = {
    "rds": "saveRDS(trial, path)",
    "rds of factors": "saveRDS(as.data.frame(unclass(trial), stringsAsFactors = TRUE), path, compress = 'xz')",
    "ASCII rds": "saveRDS(trial, path, ascii = TRUE, compress = FALSE)",
    "rds of version 2": "saveRDS(trial, path, version = 2, compress = 'bzip2')",
    "RData": "fit <- lm(y ~ arm, trial); save(fit, trial, file = path)",
}
