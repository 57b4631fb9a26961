"""PROC MIXED's ODS output data sets, matched with `pure`'s rows."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from ixtrial.engines.request import Request
from ixtrial.engines.runner import Runner
from ixtrial.errors import InputError, listed, quoted
from ixtrial.verification.given import ods_estimates
from ixtrial.verification.given.covariance_parameters import CovParm, CovParmNames
from ixtrial.verification.given.figures import GivenFigure
from ixtrial.verification.given.matched import Matched, StackedModels
from ixtrial.verification.given.names import TermNames
from ixtrial.verification.given.ods_table import OdsTable
from pure.entrances.fitted import ModelOutline

F_TESTS = {"NumDF": "num_df", "DenDF": "den_df", "FValue": "statistic", "ProbF": "p_value"}
CRITERION = re.compile(r"-2(res(idual|tricted)?)?loglikelihood")


def read_ods(
    tables: list[OdsTable],
    model: ModelOutline,
    pure: Runner,
    requests: Sequence[Request],
    where: Mapping[str, Sequence[str]],
    matched: Matched,
) -> None:
    """`requests` are those of the job's main fit."""
    names, matched.has_ods = TermNames(model.fixed), True
    # CovParms numbers the visits, in an order that only the other tables show.
    for table in sorted(tables, key=lambda table: table.kind == "CovParms"):
        for choice in table.keep(where):
            matched.matches[f"{table.name}: {choice}", "the rows that --where keeps"] = None
        if not table.rows:
            raise InputError(f"{table.name} has no rows.")
        understood: Sequence[int] = ()
        try:
            if table.kind == "Estimates":
                estimates = ods_estimates.OdsEstimates(table, names, pure, requests, matched)
                read, understood = ods_estimates.READ, estimates.understood
                estimates.read()
            elif table.kind == "CovParms":
                read = _covariance_parameters(table, CovParmNames(model, pure.data, matched), matched)
            elif table.kind == "Tests3":
                read = _tests(table, names, requests, matched)
            else:
                read = _fit_statistics(table, matched)
        except StackedModels as error:
            raise InputError(f"{error}{table.varying(understood)}") from None
        if unread := table.unread(read, understood):
            matched.leave(f"{table.name}: {listed(unread, most=30)}, for which pure has no value.")


def _tests(table: OdsTable, names: TermNames, requests: Sequence[Request], matched: Matched) -> tuple[str, ...]:
    # Tests1, Tests2 and Tests3 have the same columns, so nothing but a name can say that it is not the usual one.
    number = re.search(r"(?:tests?|type)_?([12])(?![0-9])", table.name.lower())
    ours, kind = (f"anova_type_{number[1]}", f"Tests{number[1]}") if number else ("anova", "Tests3")
    classes = [at for at, header in table.others.items() if names.effect(header, table.name)]
    if any(table.text(row, at) for row in table.rows for at in classes):
        matched.leave(f"{table.name}: tests within the levels of a factor, as SLICE= gives them.")
        return (*table.columns,)
    if not any(request.table == ours for request in requests):
        matched.leave(f"{table.name}: {kind}, going by its name. With --formula, those are checked too.")
        return (*table.columns,)
    for row in table.rows:
        if table.text(row, "Effect").lower() == "intercept":
            matched.leave(f"{table.name}: the F test of the intercept.")
            continue
        term = ods_estimates.effect_of(table, row, names)
        matched.note_match(f"{kind}: {table.text(row, 'Effect')}", ours, term)
        for column, quantity in F_TESTS.items():
            if figure := table.figure(row, column):
                matched.add((ours, term, quantity), figure, row.place, may_repeat=True)
    return "Effect", *F_TESTS


def _fit_statistics(table: OdsTable, matched: Matched) -> tuple[str, ...]:
    others = []
    for row in table.rows:
        # A spreadsheet is kept from taking "-2 Res" for a formula by an apostrophe.
        name = table.text(row, "Descr").lstrip("'").replace("−", "-")
        if CRITERION.fullmatch("".join(name.lower().split())) and (figure := table.figure(row, "Value")):
            matched.note_match(f"FitStatistics: {name}", "criterion", "model")
            matched.add(("criterion", "model", "criterion"), figure, row.place, may_repeat=True)
        else:
            others.append(name.partition(" (")[0])
    if others:
        matched.leave(f"{table.name}: {listed(dict.fromkeys(others), most=12)}. SAS has its own counts for these.")
    return "Descr", "Value"


def _covariance_parameters(table: OdsTable, parameters: CovParmNames, matched: Matched) -> tuple[str, ...]:
    rows = [
        (
            row,
            CovParm(*(table.text(row, name) for name in ("CovParm", "Subject", "Group"))),
            table.figure(row, "Estimate"),
        )
        for row in table.rows
    ]
    shared = {parameter.group: figure for _, parameter, figure in rows if parameter.word == "cs"}
    for row, parameter, figure in rows:
        label = f"CovParms: {parameter}"
        if figure is None:
            raise InputError(f"{row.place} has no estimate of {quoted(parameter)}. Did SAS's fit converge?")
        if parameter.is_residual and not parameters.has_residual_row and figure.value == 1:
            matched.leave(f"{table.name}: Residual, which is held at 1 and is no estimate.")
            continue
        key = parameters.key(parameter, row.place)
        if parameter.is_residual and parameters.has_compound_symmetry:
            figure, label = _whole_variance(figure, shared.get(parameter.group), row.place), f"{label}, plus CS"
        matched.note_match(label, key[0], key[1] if key[2] == "variance" else f"{key[1]} ({key[2]})")
        matched.add(key, figure, row.place, may_repeat=True)
    return "CovParm", "Subject", "Group", "Estimate"


def _whole_variance(own: GivenFigure, shared: GivenFigure | None, place: str) -> GivenFigure:
    if shared is None:
        raise InputError(f"{place}: the visits' matrix is TYPE=CS here, but the table has no row for CS.")
    return own.plus(shared)
