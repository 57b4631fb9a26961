"""One of PROC MIXED's ODS output data sets: which it is, going by its columns, and the figures in its cells."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ixtrial.data.reading.source import Source
from ixtrial.errors import InputError, listed, quoted
from ixtrial.verification.given.figures import UNDEFINED, GivenFigure, cell_text, read_figure
from ixtrial.verification.given.names import bare
from pure.entrances.columns import level_label

# Each variable's name, with its labels.
VARIABLES = {
    "Effect": (),
    "Estimate": (),
    "StdErr": ("Standard Error", "Std Error"),
    "DF": (),
    "tValue": (),
    "Probt": ("Pr > |t|",),
    "Alpha": (),
    "Lower": (),
    "Upper": (),
    "Adjustment": (),
    "Adjp": (),
    "AdjLower": (),
    "AdjUpper": (),
    "Margins": (),
    "NumDF": (),
    "DenDF": (),
    "FValue": (),
    "ProbF": ("Pr > F",),
    "ChiSq": ("Chi-Square",),
    "ProbChiSq": ("Pr > ChiSq",),
    "StdErrPred": ("Std Err Pred",),
    "CovParm": (),
    "Descr": ("Description",),
    "Value": (),
}
# A CLASS variable may well have one of these names, so they are SAS's own only in CovParms.
OF_COVPARMS = ("Subject", "Group")
ROW_NUMBERS = re.compile(r"|obs|x|unnamed0|\.\.\.1")
# A version 5 transport file cuts names to this length.
SHORT = 8
# No format that PROC MIXED gives a column shows this many digits.
UNROUNDED_DIGITS = 10
P_VALUES = ("Probt", "ProbF", "Adjp")
# An unrounded p-value that is written as zero was lost in the last of a double's digits.
LEAST_P = 1e-14


@dataclass(frozen=True)
class OdsRow:
    place: str
    cells: Sequence[object]


class OdsTable:
    """`columns` has the position of each of SAS's own variables, and `others` the header of every other one."""

    def __init__(self, source: Source) -> None:
        self.name, sheet = source.name, source.sheet
        self.headers = [str(header) for header in sheet.cells.columns]
        self.columns: dict[str, int] = {}
        self.others: dict[int, str] = {}
        known = dict(VARIABLES)
        if "covparm" in map(bare, self.headers):
            known |= dict.fromkeys(OF_COVPARMS, ())
        for at, header in enumerate(self.headers):
            name = next((name for name, labels in known.items() if _is_called(header, name, labels)), None)
            if name in self.columns:
                raise InputError(f"{self.name} has two columns for {name}. Rename or remove one.")
            if name:
                self.columns[name] = at
            elif at or not ROW_NUMBERS.fullmatch(bare(header)):
                self.others[at] = header
        self._formats = {at: sheet.value_labels.get(header, {}) for at, header in enumerate(self.headers)}
        self.rows = [
            OdsRow(f"Row {number} of {self.name}", cells)
            for number, cells in zip(sheet.cells.index, sheet.cells.to_numpy(object).tolist(), strict=True)
        ]
        self._unrounded = {
            name for name, at in self.columns.items() if any(_is_unrounded(row.cells[at]) for row in self.rows)
        }

    @property
    def kind(self) -> str | None:
        """SolutionF, LSMeans and Diffs are all "Estimates": only the model can tell them apart."""
        has = self.columns.keys()
        if "StdErrPred" in has:
            return None
        if has >= {"CovParm", "Estimate"}:
            return "CovParms"
        if has >= {"Effect", "Estimate"}:
            return "Estimates"
        if "Effect" in has and has & {"NumDF", "DenDF", "FValue", "ProbF"}:
            return "Tests3"
        if has >= {"Descr", "Value"} and any("likelihood" in bare(self.text(row, "Descr")) for row in self.rows):
            return "FitStatistics"
        return None

    def text(self, row: OdsRow, column: str | int) -> str:
        """Empty where it is missing."""
        at = self.columns.get(column) if isinstance(column, str) else column
        if at is None or cell_text(row.cells[at]) in ("", ".", "_", "._"):
            return ""
        return level_label(row.cells[at]).strip()

    def formatted(self, row: OdsRow, at: int) -> str:
        return self._formats[at].get(row.cells[at], "")

    def figure(self, row: OdsRow, name: str) -> GivenFigure | None:
        """None where it is missing."""
        if name not in self.columns or cell_text(row.cells[self.columns[name]]).lower() in ("", *UNDEFINED):
            return None
        cell = row.cells[self.columns[name]]
        figure = read_figure(cell_text(level_label(cell)), f"{row.place}, column {name}")
        is_df = name in ("DF", "NumDF", "DenDF")
        if self._unrounded and name in P_VALUES and figure.high == 0:
            return GivenFigure(0, 0, LEAST_P)
        # Among unrounded values, one that has few digits is exact.
        if name in self._unrounded or (self._unrounded and (is_df or not isinstance(cell, str))):
            return figure if _is_unrounded(cell) else figure.within(_last_of(figure.value, UNROUNDED_DIGITS))
        # SAS prints df to three digits and drops the zeros, so its 7 is 7.00, and cannot stand for 7.14.
        return figure.within(_last_of(figure.value, 3)) if is_df else figure

    def keep(self, conditions: Mapping[str, Sequence[str]]) -> Iterator[str]:
        """Of stacked models, keeps the one for the rows that --where keeps. Gives each choice in words."""
        for column, values in conditions.items():
            for at in [at for at, header in self.others.items() if is_header_of(header, column)]:
                if len(values) != 1 or not all(self.text(row, at) for row in self.rows):
                    continue
                self.rows = [row for row in self.rows if bare(self.text(row, at)) == bare(str(values[0]))]
                if not self.rows:
                    raise InputError(f"{self.name} has no rows where {column} is {quoted(values[0])}, as --where has.")
                yield f"the rows where {self.others.pop(at)} is {values[0]}"

    def unread(self, read: Sequence[str], understood: Sequence[int]) -> list[str]:
        """The headers of the columns that hold anything, but for those named."""
        done = {*(self.columns[name] for name in read if name in self.columns), *understood}
        rest = sorted({*self.columns.values(), *self.others} - done)
        return [self.headers[at] or "(unnamed)" for at in rest if any(self.text(row, at) for row in self.rows)]

    def varying(self, understood: Sequence[int]) -> str:
        """A sentence on the columns that could tell stacked models apart, if there are any."""
        counts = {at: len({self.text(row, at) for row in self.rows}) for at in self.others if at not in understood}
        names = [quoted(self.others[at]) for at, count in counts.items() if 1 < count < len(self.rows) or count == 2]
        return f" They may be told apart by {listed(names)}, which --where can choose by." if names else ""


def is_header_of(header: str, column: str) -> bool:
    is_cut = len(header) == SHORT and bare(header) == bare(column[: SHORT - header.startswith("_")])
    return bare(header) == bare(column) or is_cut


def _is_called(header: str, name: str, labels: Sequence[str]) -> bool:
    return not header.startswith("_") and (is_header_of(header, name) or bare(header) in map(bare, labels))


def _is_unrounded(cell: object) -> bool:
    digits = re.fullmatch(r"[-+]?([0-9]*[.,][0-9]+)(?:[eE][-+]?[0-9]+)?", cell_text(cell))
    return bool(digits and len(re.sub("[.,]", "", digits[1]).lstrip("0")) >= UNROUNDED_DIGITS)


def _last_of(value: float, digits: int) -> float:
    """Half of the last of so many significant digits, or of a unit if that is less."""
    if not value or not math.isfinite(value):
        return 0
    return min(0.5 * 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits), 0.5)
