"""SolutionF, LSMeans and Diffs, which have a row for some levels of an effect, and a column for each CLASS variable."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner
from ixtrial.errors import InputError, listed, quoted
from ixtrial.verification.given.figures import GivenFigure
from ixtrial.verification.given.matched import Matched
from ixtrial.verification.given.names import Cell, TermNames, bare, cells_of, level_named, unmatched
from ixtrial.verification.given.ods_table import OdsRow, OdsTable, is_header_of
from pure.entrances.fitted import Effect, Variable

TESTS = {"Estimate": "estimate", "StdErr": "std_error", "DF": "df", "tValue": "statistic", "Probt": "p_value"}
LIMITS = {"Lower": "conf_low", "Upper": "conf_high"}
SIMULTANEOUS = {"AdjLower": "simultaneous_low", "AdjUpper": "simultaneous_high"}
ADJUSTMENTS = {"bonferroni": "bonferroni", "tukey": "tukey", "tukey-kramer": "tukey"}
ADJUSTMENTS |= {"dunnett": "dunnett", "dunnett-hsu": "dunnett"}
READ = ("Effect", "Alpha", "Adjustment", "Adjp", "Margins", *TESTS, *LIMITS, *SIMULTANEOUS)


def effect_of(table: OdsTable, row: OdsRow, names: TermNames) -> str:
    text = table.text(row, "Effect")
    if (label := names.effect(text, row.place)) is None:
        known = ("*".join(variable.column for variable in effect) for effect in names.fixed.values())
        raise unmatched(row.place, text, "fixed effect of the model", known)
    return label


class OdsEstimates:
    """`requests` are those of the job's main fit."""

    def __init__(
        self, table: OdsTable, names: TermNames, pure: Runner, requests: Sequence[Request], matched: Matched
    ) -> None:
        self._table, self._names, self._requests, self._matched = table, names, requests, matched
        self._pure = pure
        self._coefficients = next(request for request in requests if request.table == "coefficients")
        self._rows = [(row, self._effect(row)) for row in table.rows]
        self._columns = {variable: self._columns_of(variable) for variable in names.variables}
        self.understood = [at for columns in self._columns.values() for at in columns]

    def read(self) -> None:
        kind = self._kind()
        seen = []
        for row, effect in self._rows:
            cells = [self._cell(row, effect, side) for side in range(2 if kind == "Diffs" else 1)]
            levels = " - ".join(" ".join(filter(None, cell.levels)) for cell in cells)
            label = f"{kind}: {self._table.text(row, 'Effect')} {levels}".strip()
            if kind == "SolutionF":
                self._coefficient(row, cells[0], label)
            elif reason := self._other_weights(row):
                self._matched.leave(f"{self._table.name}: {reason}")
            else:
                self._mean(row, cells, label)
            seen.extend(cells)
        if kind == "Diffs":
            # Differences from a control are not in the order of the levels, as those of every pair are.
            counts = Counter(cell.effect for cell in seen)
            sizes = {effect: len(cells_of(effect)) for effect in counts}
            seen = [cell for cell in seen if 2 < counts[cell.effect] == sizes[cell.effect] * (sizes[cell.effect] - 1)]
        self._note_orders(seen, is_decisive=kind == "SolutionF")

    def _effect(self, row: OdsRow) -> Effect:
        if bare(self._table.text(row, "Effect")) == "intercept":
            return ()
        return self._names.fixed[effect_of(self._table, row, self._names)]

    def _columns_of(self, variable: Variable) -> list[int]:
        """A difference has two, and the second's name starts with an underscore, which R turns into X_."""
        table = self._table
        named = [at for at, header in table.others.items() if is_header_of(re.sub("^X_", "_", header), variable.column)]
        rows = [row for row, effect in self._rows if variable in effect]
        if named or not rows or not variable.levels:
            return sorted(named, key=lambda at: table.others[at].startswith(("_", "X_")))
        # Its header may be its label, which only SAS knows. Then it is the column that holds its levels.
        taken = [other.column for other in self._names.variables]
        fitting = [
            at
            for at, header in table.others.items()
            if not any(is_header_of(header, column) for column in taken)
            and all(self._level(row, at, variable) is not None for row in rows)
            and not any(table.text(row, at) for row, effect in self._rows if variable not in effect)
        ]
        if len({bare(table.others[at]) for at in fitting}) != 1:
            raise InputError(
                f"{table.name} has no column for the levels of {quoted(variable.column)}. Its columns are "
                f"{listed(map(quoted, table.headers), most=20)}. If it is a number in SAS's model, make it one here."
            )
        self._matched.matches[f"{table.name}: column {table.others[fitting[0]]}", variable.column] = None
        return sorted(fitting, key=lambda at: table.others[at].startswith("_"))

    def _level(self, row: OdsRow, at: int, variable: Variable) -> str | None:
        level = level_named(variable, self._table.text(row, at))
        return level_named(variable, self._table.formatted(row, at)) if level is None else level

    def _cell(self, row: OdsRow, effect: Effect, side: int) -> Cell:
        table, levels = self._table, []
        for variable in effect:
            columns = self._columns[variable]
            if not variable.levels:
                if any(table.text(row, at) for at in columns):
                    raise InputError(
                        f"{row.place} has a level of {quoted(variable.column)}, which is a number in this model. "
                        f"To make it a factor, give --categorical {variable.column}."
                    )
                levels.append("")
            elif side >= len(columns):
                raise InputError(f"{table.name} has differences, but no column _{variable.column} for their levels.")
            elif (level := self._level(row, columns[side], variable)) is None:
                text = table.text(row, columns[side])
                raise unmatched(row.place, text, f"level of {variable.column} in the rows analysed", variable.levels)
            else:
                levels.append(level)
        for variable in self._names.factors:
            # A missing level is NA once R has saved the table.
            if variable not in effect and any(table.text(row, at) not in ("", "NA") for at in self._columns[variable]):
                raise InputError(
                    f"{row.place} has a level of {quoted(variable.column)}, which is not in its effect. If that was a "
                    "BY variable, SAS fitted another model to each level: choose one with --where."
                )
        return Cell(effect, tuple(levels))

    def _is_zero(self, row: OdsRow) -> bool:
        estimate = self._table.figure(row, "Estimate")
        return estimate is not None and estimate.value == 0 and self._table.figure(row, "StdErr") is None

    def _kind(self) -> str:
        table = self._table
        if any(len(columns) > 1 for columns in self._columns.values()):
            return "Diffs"
        for row, effect in self._rows:
            if not effect or self._is_zero(row) or not all(variable.levels for variable in effect):
                return "SolutionF"
        # With rows left out, a table of coefficients can look like one of means.
        for effect in {effect: None for _, effect in self._rows}:
            cells = [self._cell(row, effect, 0) for row, own in self._rows if own == effect]
            if any(len({cell.levels[at] for cell in cells}) == len(one.levels) for at, one in enumerate(effect)):
                return "LSMeans"
        is_means, is_solution = (bool(re.search(words, table.name.lower())) for words in ("lsm|mean", "sol"))
        if is_means == is_solution:
            raise InputError(
                f"{table.name} could be some rows of SolutionF or of LSMeans. Give the whole table, or call it that."
            )
        return "LSMeans" if is_means else "SolutionF"

    def _other_weights(self, row: OdsRow) -> str | None:
        table = self._table
        if table.text(row, "Margins").lower() not in ("", "balanced"):
            return "the rows for observed margins (OM). Here every level has the same weight."
        for variable, columns in self._columns.items():
            if not variable.levels and any(table.text(row, at) for at in columns):
                return f"the rows at a given {variable.column} (AT). Here a covariate is at its mean."
        return None

    def _coefficient(self, row: OdsRow, cell: Cell, label: str) -> None:
        self._matched.coefficients.append(cell)
        if self._is_zero(row):
            self._matched.add_zero(cell, row.place, label)
        else:
            self._matched.note_match(label, "coefficients", cell.name)
            self._add(row, TESTS | LIMITS, "coefficients", cell.name)

    def _mean(self, row: OdsRow, cells: list[Cell], label: str) -> None:
        term = ":".join(variable.label for variable in cells[0].effect)
        if not term or not all(variable.levels for variable in cells[0].effect):
            raise InputError(f"{row.place}: only an effect that is made of factors has least-squares means.")
        request = self._request(term, pairwise=len(cells) == 2)
        if (found := self._find(cells, request)) is None:
            raise unmatched(row.place, label, f"row of {request.table}", self._pure.table(request)["term"])
        self._matched.note_match(label, request.table, *found)
        self._add(row, TESTS | LIMITS, request.table, *found)
        if any(self._table.figure(row, name) for name in ("Adjp", *SIMULTANEOUS)):
            self._adjusted(row, cells, request)

    def _adjusted(self, row: OdsRow, cells: list[Cell], plain_request: Request) -> None:
        theirs = self._table.text(row, "Adjustment")
        method = ADJUSTMENTS.get(theirs.lower(), theirs)
        for request in [*self._requests, *self._matched.requests]:
            ours = request.table, request.arguments.get("term"), request.arguments.get("adjust")
            if ours != (plain_request.table, plain_request.arguments["term"], method):
                continue
            # Both programs subtract Dunnett's control, so a pair the other way round is from another family.
            if (found := self._find(cells, request)) and not (method == "dunnett" and found[1]):
                self._add(row, {"Adjp": f"p_{method}", **SIMULTANEOUS}, request.table, *found)
                return
        advice = " and the same --control" if method == "dunnett" else ""
        advice = f" For the intervention's, give --adjust {method}{advice}." if method in ADJUSTMENTS else ""
        self._matched.leave(
            f"{self._table.name}: the p-values and limits of {self._table.text(row, 'Effect')} that are adjusted "
            f"({theirs or 'no method is named'}).{advice}"
        )

    def _find(self, cells: list[Cell], request: Request) -> tuple[str, bool] | None:
        """pure's name for a mean or a difference, and whether it has the difference the other way round."""
        terms = set(self._pure.table(request)["term"])
        for order, is_reversed in (cells, False), (cells[::-1], True):
            if (name := " - ".join(cell.name for cell in order)) in terms:
                return name, is_reversed
        return None

    def _request(self, term: str, pairwise: bool) -> Request:
        """SAS averages over every other factor, where a trial's own means are those at the primary visit."""
        for request in [*self._requests, *self._matched.requests]:
            given = request.arguments
            is_plain = request.method == "ls_means" and not given.keys() & {"at", "by", "adjust"}
            if is_plain and (given["term"], given.get("pairwise", False)) == (term, pairwise):
                return request
        table = "pairwise" if pairwise else "means"
        if any("at" in request.arguments for request in self._requests):
            table = f"cell_{table}" if ":" in term else f"average_{table}"
        arguments = {"term": term, "pairwise": pairwise, **self._coefficients.arguments}
        request = replace(self._coefficients, table=table, method="ls_means", arguments=arguments)
        self._matched.requests.append(request)
        # Dunnett's control is a level of the intervention, so it says nothing about another effect.
        adjusted = (one for one in self._requests if one.arguments.get("adjust") in ("tukey", "bonferroni"))
        if pairwise and (model := next(adjusted, None)):
            arguments = arguments | {"adjust": model.arguments["adjust"]}
            self._matched.requests.append(replace(request, arguments=arguments, columns=model.columns))
        return request

    def _add(self, row: OdsRow, columns: dict[str, str], table: str, term: str, is_reversed: bool = False) -> None:
        alpha = self._table.figure(row, "Alpha")
        if alpha and not math.isclose(1 - alpha.value, self._coefficients.arguments["level"], abs_tol=1e-9):
            advice = f"For those, give --level {1 - alpha.value:g}."
            self._matched.leave(f"{self._table.name}: the limits with Alpha = {alpha.value:g}. {advice}")
            columns = {theirs: ours for theirs, ours in columns.items() if theirs not in LIMITS | SIMULTANEOUS}
        for theirs, quantity in columns.items():
            figure = self._table.figure(row, theirs)
            # A missing estimate says that there is none. Other columns are empty wherever they were not asked for.
            if figure is None and theirs == "Estimate":
                figure = GivenFigure(math.nan, math.nan, math.nan)
            if figure is not None:
                self._matched.add((table, term, quantity), figure, row.place, is_reversed=is_reversed, may_repeat=True)

    def _note_orders(self, cells: list[Cell], is_decisive: bool) -> None:
        """SAS lists levels in its own order, which REF= and ORDER= change, and numbers the visits by it."""
        for variable in self._names.factors:
            levels = {cell.levels[cell.effect.index(variable)]: None for cell in cells if variable in cell.effect}
            if len(levels) == len(variable.levels) and (is_decisive or variable.column not in self._matched.orders):
                self._matched.orders[variable.column] = list(levels)
