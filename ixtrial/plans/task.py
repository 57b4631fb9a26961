"""A plan's analyses, each with its data and the columns that it will use."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from ixtrial.data.columns.codebook import read_source
from ixtrial.data.columns.roles import (
    Roles,
    UnnamedRoles,
    assign_roles,
    columns_are,
    find_column,
    headers_like,
    unused_name,
)
from ixtrial.data.reading.source import Source, read
from ixtrial.data.visits.repeated import is_long
from ixtrial.errors import InputError, quoted
from ixtrial.families import declared_family
from ixtrial.plans.names import Names, check_columns, check_labels, check_report
from ixtrial.plans.plan_file import PlanFile, Planned
from ixtrial.plans.problems import FLAGS_ARE_KEYS, Problems, suggestion
from ixtrial.settings import Settings


@dataclass(frozen=True, eq=False)
class Task:
    planned: Planned
    settings: Settings
    source: Source  # decoded already, if there is a codebook
    roles: Roles  # as the plan and the headers give them, before any is dropped for being constant
    outcomes: list[str]  # the columns that hold the outcome, and its totals or exposure

    @property
    def name(self) -> str:
        return self.planned.name

    @property
    def baseline_visit(self) -> str | None:
        """The label, if the baseline is a visit and not a column."""
        return self.settings.baseline if self.roles.baseline is None else None


def make_tasks(plan: PlanFile, data: Any, problems: Problems) -> list[Task]:
    """Or else a refusal, with every problem that the plan has."""
    sources, tasks = _Sources(data), []
    for planned in plan.analyses:
        settings = _settings(planned, problems)
        try:
            source = sources.read_by(settings)
        except InputError as error:
            keys = [key for key in ("codebook", "sheet", "encoding", "delimiter") if key in planned.options]
            if not keys:
                problems.refuse()
                raise
            problems.add(planned.part_with(keys[0]), keys[0], str(error))
            continue
        names = Names(source.sheet, settings, problems)
        if planned.position == 0:
            check_report(plan, Names(source.sheet, settings, problems))
        if task := _task(planned, source, names):
            tasks.append(task)
    problems.refuse()
    return tasks


def roles_and_outcomes(headers: list[str], settings: Settings) -> tuple[Roles, list[str]]:
    """The roles, and the columns that hold the outcome."""
    if is_long(headers, settings):
        if settings.baseline is not None and not headers_like(headers, settings.baseline):
            settings = replace(settings, baseline=None)
    elif settings.visits:
        columns = [find_column(headers, name, "visits") for name in settings.visits]
        baseline = None if settings.baseline is None else find_column(headers, settings.baseline, "baseline")
        columns = [name for name in columns if name != baseline]
        outcome = unused_name("outcome", headers)
        others = [name for name in headers if name not in columns]
        return assign_roles([*others, outcome], replace(settings, outcome=outcome, visit=None)), columns
    roles = assign_roles(headers, settings)
    return roles, roles.outcome_columns


class _Sources:
    """The data are read once, unless analyses ask for different sheets, encodings or codebooks."""

    def __init__(self, data: Any) -> None:
        self._data = data
        self._raw: dict[tuple[Any, ...], Source] = {}
        self._decoded: dict[tuple[Any, ...], Source] = {}

    def read_by(self, settings: Settings) -> Source:
        how = settings.sheet, settings.encoding, settings.delimiter
        if how not in self._raw:
            self._raw[how] = read(self._data, *how)
        if (key := (*how, settings.codebook)) not in self._decoded:
            self._decoded[key] = read_source(self._raw[how], settings)
        return self._decoded[key]


def _settings(planned: Planned, problems: Problems) -> Settings:
    settings = Settings.of(**planned.options)
    try:
        settings.refuse_unused()
        declared_family(settings)
    except InputError as error:
        # A key that was refused may be the one that is now missed.
        if planned.is_sound:
            problems.add(planned.position, "", f"{error} {FLAGS_ARE_KEYS}")
    return settings


def _task(planned: Planned, source: Source, names: Names) -> Task | None:
    settings, problems = names.settings, names.problems
    check_columns(planned, names)
    fixed = _known_fixed(planned, names)
    try:
        roles, outcomes = roles_and_outcomes(names.headers, replace(settings, fixed=fixed))
    except InputError as error:
        if names.has_every_column and planned.is_sound:
            advice = f" {FLAGS_ARE_KEYS}"
            if isinstance(error, UnnamedRoles):
                advice = (
                    f" Name it in the plan, or give therapist = false if there were none. {columns_are(names.headers)}"
                )
            problems.add(planned.position, "", f"{error}{advice}")
        _check_labels_without_roles(planned, names)
        return None
    check_labels(planned, names, roles)
    return Task(planned, settings, source, roles, outcomes)


def _known_fixed(planned: Planned, names: Names) -> tuple[str, ...]:
    known = ["centre", "center", "batch", *names.headers]
    for name in names.settings.fixed:
        if not headers_like(known, name):
            cause = f"There is no role or column {quoted(name)}. {suggestion(name, known, 'roles and columns')}"
            names.problems.add(planned.part_with("fixed"), "fixed", cause)
    return tuple(name for name in names.settings.fixed if headers_like(known, name))


def _check_labels_without_roles(planned: Planned, names: Names) -> None:
    """So that a misspelt column does not hide a misspelt label of another column."""
    outcome = unused_name("outcome", names.headers)
    given = names.settings.outcome
    if given is not None and len(found := headers_like(names.headers, str(given))) == 1:
        outcome = found[0]
    few = Settings(outcome, names.settings.intervention, therapist=False, batch=False, centre=False, patient=False)
    try:
        roles = assign_roles([*names.headers, outcome], few)
    except InputError:
        return
    check_labels(planned, names, roles)
