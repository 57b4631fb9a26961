"""Every column and label that a plan names, looked up in the data before anything is fitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ixtrial.data.columns.labels import label_meant, means_missing, read_labels, written_labels
from ixtrial.data.columns.roles import Roles, find_column, headers_like
from ixtrial.data.columns.visit_order import number_in
from ixtrial.data.reading.sheet import Sheet
from ixtrial.data.visits.repeated import is_long
from ixtrial.errors import InputError, quoted
from ixtrial.options import one_or_more
from ixtrial.plans.plan_file import PlanFile, Planned
from ixtrial.plans.problems import MOST_LISTED, Part, Problems, suggestion
from ixtrial.settings import ROLE, Settings
from pure.entrances.columns import level_order


class Names:
    """Looks names up in one sheet, and makes a problem of each that is not there."""

    def __init__(self, sheet: Sheet, settings: Settings, problems: Problems) -> None:
        self.sheet, self.settings, self.problems = sheet, settings, problems
        self.headers: list[str] = list(sheet.cells.columns)
        self.has_every_column = True

    def column(self, part: Part, key: str, name: str) -> str | None:
        cause = f"The data have no column {quoted(name)}. {suggestion(name, self.headers, 'columns')}"
        if headers_like(self.headers, name):
            try:
                return find_column(self.headers, name)
            except InputError as error:
                cause = str(error)
        self.problems.add(part, key, cause)
        self.has_every_column = False
        return None

    def labels(self, column: str) -> list[str] | None:
        """None if the column cannot be read, which is a fault of the data that the analysis will report."""
        try:
            read = read_labels(self.sheet, column, self.settings, []).cat.categories
            return list(dict.fromkeys([*read, *filter(means_missing, written_labels(self.sheet, column).unique())]))
        except InputError:
            return None

    def has_label(self, column: str, value: str) -> bool:
        labels = self.labels(column)
        return labels is None or label_meant(value, labels, self.sheet.value_labels.get(column, {})) is not None

    def label(self, part: Part, key: str, columns: Sequence[str], value: str) -> None:
        if not any(self.has_label(column, value) for column in columns):
            known = [label for column in columns for label in self.labels(column) or () if not means_missing(label)]
            cause = f"Column {' or '.join(map(quoted, columns))} has no value {quoted(value)}."
            # A list of measurements is no help, and in a check it would show outcomes.
            is_measured = len(known) > MOST_LISTED and all(number_in(label) is not None for label in known)
            self.problems.add(part, key, cause if is_measured else f"{cause} {suggestion(value, known, 'values')}")

    def condition(self, part: Part, name: str, values: Sequence[str]) -> None:
        if column := self.column(part, "where", name):
            for value in values:
                if not means_missing(value):
                    self.label(part, "where", [column], value)


def check_columns(planned: Planned, names: Names) -> None:
    """With the labels whose column the plan gives."""
    settings, long = names.settings, is_long(names.headers, names.settings)
    wide = bool(settings.visits) and not long
    for key, option in Settings.declared().items():
        value = getattr(settings, key)
        says_none = option.form is ROLE and value in (False, "", "none")
        # In wide data, `outcome` is a new name for what the visits' columns hold.
        if option.form.names_columns and value is not None and not says_none and not (wide and key == "outcome"):
            for name in one_or_more(value):
                names.column(planned.part_with(key), key, str(name))
    for name, values in settings.where.items():
        names.condition(planned.part_with("where", name), name, values)
    if long:
        _check_long(planned, names)
        return
    if settings.baseline is not None:
        names.column(planned.part_with("baseline"), "baseline", settings.baseline)
    columns = [names.column(planned.part_with("visits"), "visits", name) for name in settings.visits]
    if wide and None not in columns:
        _check_primary_visit(planned, names, list(map(str, columns)), None)


def check_labels(planned: Planned, names: Names, roles: Roles) -> None:
    """Those whose column may have been recognised by its name."""
    for control in names.settings.control:
        names.label(planned.part_with("control"), "control", roles.interventions, control)
    if names.settings.event is not None and roles.outcome in names.headers:
        names.label(planned.part_with("event"), "event", [roles.outcome], names.settings.event)
    if names.settings.margin is not None and "control" not in planned.options and planned.is_sound:
        names.problems.add(planned.part_with("margin"), "margin", "A margin needs a control: add the key 'control'.")
    _check_contrasts(planned, names, roles, names.settings.contrasts or {})


def _check_contrasts(planned: Planned, names: Names, roles: Roles, given: Mapping[str, Any]) -> None:
    """Weights may be given by label, and the contrasts of each factor may stand under its name."""
    for name, weights in given.items():
        if isinstance(weights, Mapping) and any(isinstance(item, Mapping | list) for item in weights.values()):
            if name not in roles.interventions:
                cause = f"{quoted(name)} is no intervention factor. {suggestion(name, roles.interventions, 'factors')}"
                names.problems.add(planned.part_with("contrasts"), "contrasts", cause)
            _check_contrasts(planned, names, roles, weights)
        elif isinstance(weights, Mapping):
            for label in weights:
                names.label(planned.part_with("contrasts"), "contrasts", roles.interventions, label)


def check_report(plan: PlanFile, names: Names) -> None:
    for key, columns in (("characteristics", plan.characteristics or []), ("categorical", plan.report.categorical)):
        for name in columns:
            names.column("report", key, name)
    for name, values in plan.report.where.items():
        names.condition("report", name, values)


def _check_long(planned: Planned, names: Names) -> None:
    settings = names.settings
    visit = names.column(planned.part_with("visit"), "visit", str(settings.visit))
    labels = names.labels(visit) if visit else None
    if visit is None or labels is None:
        return
    for label in settings.visits:
        names.label(planned.part_with("visits"), "visits", [visit], label)
    _check_primary_visit(planned, names, labels, visit)
    baseline = settings.baseline
    if baseline is not None and not headers_like(names.headers, baseline) and not names.has_label(visit, baseline):
        advice = suggestion(baseline, [*labels, *names.headers], "visits and columns")
        cause = f"There is no column and no visit {quoted(baseline)}. {advice}"
        names.problems.add(planned.part_with("baseline"), "baseline", cause)


def _check_primary_visit(planned: Planned, names: Names, labels: list[str], visit: str | None) -> None:
    at = names.settings.at
    if at is None or label_meant(at, labels, names.sheet.value_labels.get(visit or "", {})) is not None:
        return
    if not any(number_in(label) == level_order(at)[0] for label in labels):
        cause = f"There is no visit {quoted(at)}. {suggestion(at, labels, 'visits')}"
        names.problems.add(planned.part_with("at"), "at", cause)
