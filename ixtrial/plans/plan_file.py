"""The user's analysis plan, read from TOML. It is data: nothing in it is evaluated."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ixtrial.data.columns.roles import headers_like
from ixtrial.data.reading.encodings import Decoder, as_text
from ixtrial.data.reading.toml import read_toml
from ixtrial.errors import InputError, quoted
from ixtrial.families import BY_ANY_NAME, unsupported
from ixtrial.options import COLUMNS, LIST, NUMBER, TABLE, TEXT, TRUTH, WORDS, Form
from ixtrial.output.files import PathLike
from ixtrial.plans.problems import Part, Problems, suggestion
from ixtrial.settings import CONDITIONS, Settings

FORMAT_VERSION = 1
TABLES = ("trial", "analysis", "report")
REPORT_KEYS = {"title": WORDS, "characteristics": COLUMNS, "categorical": COLUMNS, "where": CONDITIONS}
_OPTIONS = Settings.declared("analyse").values()
ANALYSIS_KEYS = {name: option.form for option in _OPTIONS for name in (option.name, option.alias) if name}
ALIASES = {option.alias: option.name for option in _OPTIONS if option.alias}


@dataclass(frozen=True, eq=False)
class Planned:
    """One analysis, with what it takes from [trial]."""

    position: int
    name: str
    options: dict[str, Any]  # keywords of `analyse`
    own: dict[str, Any]  # the keys of its own table
    is_sound: bool  # whether no key of its own or of [trial] was refused

    def part_with(self, key: str, column: str | None = None) -> Part:
        """The table in which a key was written, or one of `where`'s columns."""
        is_own = key in self.own and (column is None or column in self.own[key])
        return self.position if is_own else "trial"


@dataclass(frozen=True, eq=False)
class PlanFile:
    name: str
    content: bytes
    analyses: list[Planned]
    title: str | None
    characteristics: list[str] | None  # the baseline table's columns
    report: Settings  # its `categorical` and `where` are the baseline table's


def read_plan(path: PathLike) -> tuple[PlanFile, Problems]:
    """With what is wrong so far. The names in it have yet to be held against the data."""
    given, content = read_toml(path, "plan", FORMAT_VERSION)
    problems = Problems(Path(path).name, as_text(content, Decoder(content, None)))
    for key in given.keys() - TABLES:
        home = "trial" if key in ANALYSIS_KEYS else "report" if key in REPORT_KEYS else None
        advice = f"It belongs under [{home}]." if home else suggestion(key, TABLES, "tables")
        problems.add("", key, f"There is no such table. {advice}")
    shared = sound_keys(given.get("trial", {}), ANALYSIS_KEYS, "trial", problems)
    trial_is_sound = given.keys() <= set(TABLES) and _is_whole(shared, given.get("trial", {}))
    tables = given.get("analysis")
    if not isinstance(tables, list) or not tables:
        problems.add("", "analysis", "A plan needs at least one analysis, each under [[analysis]], with two brackets.")
        tables = []
    analyses = [
        _planned(position, table, shared, trial_is_sound, Path(path).parent, problems)
        for position, table in enumerate(tables)
    ]
    report = sound_keys(given.get("report", {}), REPORT_KEYS, "report", problems)
    settings = Settings.of(categorical=report.get("categorical"), where=report.get("where"))
    title = str(report["title"]) if "title" in report else None
    characteristics = as_names(report["characteristics"]) if "characteristics" in report else None
    return PlanFile(Path(path).name, content, analyses, title, characteristics, settings), problems


def as_names(value: Any) -> list[str]:
    return [str(item) for item in (value if isinstance(value, list) else [value])]


def _is_whole(sound: dict[str, Any], given: Any) -> bool:
    return isinstance(given, dict) and len(sound) == len(given)


def _planned(
    position: int, table: Any, shared: dict[str, Any], trial_is_sound: bool, folder: Path, problems: Problems
) -> Planned:
    name = table.get("name") if isinstance(table, dict) else None
    if not isinstance(name, str) or not name.strip():
        problems.add(position, "name", 'Each analysis needs a name, such as name = "Primary".')
    elif name in problems.names.values():
        problems.add(position, "name", f"An earlier analysis is also called {quoted(name)}.")
    else:
        problems.names[position] = name
    known = ANALYSIS_KEYS | {"name": WORDS, "unset": COLUMNS}
    own = sound_keys(table, known, position, problems)
    is_sound = trial_is_sound and _is_whole(own, table)
    own.pop("name", None)
    unset = [ALIASES.get(key, key) for key in as_names(own.pop("unset", []))]
    for key in unset:
        if key not in shared and trial_is_sound:
            problems.add(position, "unset", f"[trial] has no key {quoted(key)}. {suggestion(key, shared, 'keys')}")
    options = _merged(shared, own, unset)
    if "codebook" in options:
        options["codebook"] = folder / str(options["codebook"])
    return Planned(position, str(name), options, own, is_sound)


def _merged(shared: dict[str, Any], own: dict[str, Any], unset: Collection[str]) -> dict[str, Any]:
    """A key replaces [trial]'s whole. But to choose a visit must not drop the trial's population, so `where` adds."""
    kept = {key: value for key, value in shared.items() if key not in unset}
    options = kept | own
    if own.get("where") and kept.get("where"):
        others = {name: values for name, values in kept["where"].items() if not headers_like(list(own["where"]), name)}
        options["where"] = others | own["where"]
    if ("covariates" in own or "covariates" in unset) and "categorical" in kept and "categorical" not in own:
        # `categorical` makes a covariate of what it names, which would undo the analysis's own choice.
        chosen = as_names(own.get("covariates", []))
        options["categorical"] = [name for name in as_names(kept["categorical"]) if headers_like(chosen, name)]
    return options


def sound_keys(given: Any, known: Mapping[str, Form], part: Part, problems: Problems) -> dict[str, Any]:
    """Those of a table's keys that are known and have a valid value. The rest become problems."""
    if not isinstance(given, dict):
        problems.add(part, "", f"This must be a table of keys, not {quoted(given)}.")
        return {}
    sound: dict[str, Any] = {}
    for key, value in given.items():
        if key not in known:
            problems.add(part, key, f"There is no such key. {_key_meant(key, known)}")
        elif cause := _wrong_kind(value, known[key]) or _wrong_value(key, value, known[key]):
            problems.add(part, key, cause)
        elif ALIASES.get(key) in given:
            problems.add(part, key, f"It is another spelling of {ALIASES[key]!r}, which is given too.")
        else:
            sound[ALIASES.get(key) or key] = value
    return sound


def _key_meant(key: str, known: Collection[str]) -> str:
    """A flag's name is not always its key, and the nearest spelling may mean the opposite."""
    flag = f"--{key.lstrip('-').replace('_', '-').lower()}"
    for option in (option for option in _OPTIONS if option.name in known):
        for on, _, off in (each.partition("/") for each in option.every_flag):
            if flag == off:
                return f"For {flag}, write {option.name} = false."
            if flag == on:
                return f"Did you mean {quoted(option.name)}?"
    if key in ANALYSIS_KEYS | REPORT_KEYS:
        return f"It belongs under {'[trial] or [[analysis]]' if key in ANALYSIS_KEYS else '[report]'}."
    return suggestion(key, known, "keys")


def _kind(value: Any) -> str:
    """A date is a label like any other."""
    return {bool: TRUTH, int: NUMBER, float: NUMBER, list: LIST, dict: TABLE}.get(type(value), TEXT)


def _wrong_kind(value: Any, form: Form) -> str | None:
    if _kind(value) not in form.kinds:
        return f"It takes {' or '.join(form.kinds)}, not {_kind(value)}."
    items = value if isinstance(value, list) else []
    if form is CONDITIONS:
        items = [item for kept in value.values() for item in (kept if isinstance(kept, list) else [kept])]
    if any(_kind(item) in (LIST, TABLE) for item in items):
        return "Its values must be names or labels, and not further lists or tables."
    return None


def _wrong_value(key: str, value: Any, form: Form) -> str | None:
    given, choices = str(value).lower(), form.choices
    # A family that is not supported is refused later, with what to do instead.
    if key == "family" and given not in unsupported.BY_NAME:
        choices = tuple(BY_ANY_NAME)
    if choices and given not in choices:
        return f"There is no choice {quoted(value)}. {suggestion(given, choices, 'choices')}"
    try:
        form.convert(key, value)
    except InputError as error:
        return str(error)
    return None
