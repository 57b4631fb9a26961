"""A file of table, term, quantity and value, whose names may be another program's."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable

from ixtrial.data.columns.roles import find_column, headers_like
from ixtrial.data.reading.source import Source
from ixtrial.engines.comparison.allowances import Key
from ixtrial.engines.comparison.compare import KEYS
from ixtrial.errors import InputError, quoted
from ixtrial.verification.given.covariance_parameters import CovParm, CovParmNames
from ixtrial.verification.given.figures import GivenFigure, cell_text, read_figure
from ixtrial.verification.given.matched import Matched
from ixtrial.verification.given.names import TermNames, bare, only_one, unmatched, variables_in

# Other programs' words for a quantity, as `bare` leaves them.
QUANTITIES = {
    "std_error": ("stderr", "se", "standarderror", "std.error", "std.err."),
    "statistic": ("tvalue", "fvalue", "zvalue", "t", "f", "z"),
    "p_value": ("probt", "probf", "p", "p.value", "p-value", "pr>|t|", "pr>f"),
    "conf_low": ("lower", "conf.low", "lower.cl"),
    "conf_high": ("upper", "conf.high", "upper.cl"),
}


def has_four_columns(source: Source) -> bool:
    """Two of the three keys are enough to take it for one, so that the error can name the column that it lacks."""
    return sum(bool(headers_like(list(source.sheet.cells.columns), name)) for name in KEYS) >= 2


class FourColumns:
    def __init__(
        self, ours: Iterable[Key], names: TermNames, parameters: CovParmNames | None, matched: Matched
    ) -> None:
        self._names, self._parameters, self._matched = names, parameters, matched
        # The terms, in order, by table and quantity.
        self._ours: dict[str, dict[str, dict[str, None]]] = defaultdict(lambda: defaultdict(dict))
        for table, term, quantity in ours:
            self._ours[table][quantity][term] = None

    def read(self, source: Source) -> None:
        headers = list(source.sheet.cells.columns)
        columns = [source.sheet.column(find_column(headers, name, "results")) for name in (*KEYS, "value")]
        rows = [row for row in zip(columns[0].index, *columns, strict=True) if cell_text(row[-1])]
        if not rows:
            raise InputError(f"{source.name} has no figures in its value column, so there is nothing to check.")
        for number, table, term, quantity, cell in rows:
            place = f"Row {number} of {source.name}"
            figure = read_figure(cell_text(cell), place)
            self._add(str(table).strip(), str(term).strip(), str(quantity).strip(), figure, place)

    def _add(self, their_table: str, label: str, their_quantity: str, figure: GivenFigure, place: str) -> None:
        table = _word(their_table, self._ours, place, "table")
        quantity = _word(their_quantity, self._ours[table], place, f"quantity in {table}")
        terms, is_reversed = self._ours[table][quantity], False
        if label in terms:
            term = label
        elif table == "coefficients" and (cell := self._names.cell(label, place)):
            term = cell.name
            if any(cell.levels):
                self._matched.coefficients.append(cell)
            if any(cell.levels) and figure == GivenFigure(0, 0, 0) and quantity == "estimate":
                self._matched.add_zero(cell, place, f"{their_table}: {label}")
                return
        else:
            term, is_reversed = self._term(table, terms, label, place)
        if (table, term) != (their_table, label):
            self._matched.note_match(f"{their_table}: {label}", table, term, is_reversed)
        if quantity != their_quantity:
            self._matched.note_match(f"{their_table}: {their_quantity}", table, quantity)
        self._matched.add((table, term, quantity), figure, place, is_reversed=is_reversed)

    def _term(self, table: str, terms: Collection[str], label: str, place: str) -> tuple[str, bool]:
        if pair := self._names.pair(label, place, terms):
            return pair
        if table in ("variance_components", "covariances"):
            term = self._parameter(table, label, place)
        elif cell := self._names.cell(label, place, terms):
            term = cell.name
        else:
            term = self._names.effect(label, place)
        if term is None or term not in terms:
            # The order of an interaction's variables means nothing, and that of a difference's or a ratio's does.
            is_effect = [name for name in terms if " - " not in name and " / " not in name]
            found = [name for name in is_effect if sorted(variables_in(name)) == sorted(variables_in(label))]
            term = only_one(found or [name for name in terms if bare(name) == bare(label)], place, label)
        if term is None:
            raise unmatched(place, label, f"row of {table}", terms)
        return term, False

    def _parameter(self, table: str, label: str, place: str) -> str | None:
        if self._parameters is None:
            return None
        group, _, effect = label.partition(" / ")
        name, _, rest = label.partition(" ")
        readings = CovParm(label), CovParm(effect, group), CovParm(name, rest), CovParm(name, group=rest)
        for parameter in readings:
            if parameter.name and (key := self._parameters.find(parameter, place)):
                if parameter.is_residual and self._parameters.has_compound_symmetry:
                    raise InputError(
                        f"{place}: under TYPE=CS, SAS's {quoted(label)} is the variance less the covariance. Give "
                        f"their sum as {quoted(key[1])}, or give CovParms itself."
                    )
                return key[1] if key[0] == table else None
        return None


def _word(given: str, known: Collection[str], place: str, kind: str) -> str:
    if given in known:
        return given
    found = [name for name in known if bare(given) in (bare(name), *QUANTITIES.get(name, ()))]
    if (name := only_one(found, place, given)) is None:
        raise unmatched(place, given, kind, known)
    return name
