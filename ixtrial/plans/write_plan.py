"""`write_plan`: the plan of an analysis that has been done."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ixtrial.analysis.summarise import Summary
from ixtrial.errors import InputError
from ixtrial.output.files import PathLike, write_file
from ixtrial.plans.plan_file import FORMAT_VERSION
from ixtrial.plans.task import roles_and_outcomes
from ixtrial.report.analysis import Analysis, summary_of
from ixtrial.settings import Settings
from pure.entrances.columns import level_label


def write_plan(analysis: Analysis, path: PathLike, *, name: str = "Primary", overwrite: bool = False) -> Path:
    """Write a plan with which `run` repeats an analysis, and return its path.

    The roles that were recognised and the choices that were left to their defaults are written out.
    """
    if not isinstance(analysis, Analysis):
        raise InputError(f"write_plan takes what analyse returns, not {type(analysis).__name__}.")
    if not isinstance(name, str) or not name.strip():
        raise InputError("The analysis needs a name, such as 'Primary'.")
    summary, declared = summary_of(analysis), Settings.declared("analyse")
    options = _given(summary.prepared.settings) | _chosen(summary)
    if "codebook" in options:
        options["codebook"] = _from_the_plan(options["codebook"], Path(path))
    keys = [key for key in declared if key in options]
    lines = [f"format_version = {FORMAT_VERSION}", "", "[trial]"]
    lines += [f"{key} = {_toml(options[key])}" for key in keys if declared[key].is_trial_wide]
    lines += ["", "[[analysis]]", f"name = {_toml(name)}"]
    lines += [f"{key} = {_toml(options[key])}" for key in keys if not declared[key].is_trial_wide]
    if (dispersion := summary.model.dispersion) and dispersion.rival:
        found = _toml(dispersion.is_allowed_for)
        lines.append(f"# A test decides on overdispersion. For its choice without the test: overdispersion = {found}")
    return write_file(path, "\n".join(lines) + "\n", overwrite)


def _given(settings: Settings) -> dict[str, Any]:
    declared = Settings.declared("analyse")
    return {key: value for key, value in vars(settings).items() if key in declared and not _is_unsaid(key, value)}


def _is_unsaid(key: str, value: Any) -> bool:
    return value is None or (isinstance(value, tuple | dict) and not value) or (key == "backend" and value == "auto")


def _chosen(summary: Summary) -> dict[str, Any]:
    prepared, trial = summary.prepared, summary.trial
    # A role that dropped out for being constant in these rows is still a role.
    roles, _ = roles_and_outcomes(list(trial.source.sheet.cells.columns), prepared.settings)
    chosen: dict[str, Any] = {
        role: getattr(roles, role) or False for role in ("therapist", "centre", "batch", "patient")
    }
    chosen["intervention"] = roles.interventions if len(roles.interventions) > 1 else roles.interventions[0]
    chosen |= {"outcome": trial.roles.outcome, "family": prepared.family.name, "ddf": prepared.ddf}
    if trial.outcome.event is not None:
        chosen["event"] = trial.outcome.event
    if prepared.family.has_residual:
        chosen["unequal_variances"] = bool(prepared.model.residual.by)
    if trial.visits:
        chosen |= {"at": trial.visits.primary, "covariance": prepared.settings.structure}
    return chosen


def _from_the_plan(codebook: Any, plan: Path) -> str:
    if not isinstance(codebook, str | os.PathLike):
        raise InputError("A plan names its codebook by a path, so give analyse the codebook's file and not a table.")
    try:
        return Path(os.path.relpath(Path(codebook).resolve(), plan.parent.resolve())).as_posix()
    except ValueError:
        # On Windows, there is no relative path to another drive.
        return str(Path(codebook).resolve())


def _toml(value: Any) -> str:
    if hasattr(value, "to_dict") and list(value.index) != list(range(len(value))):
        value = value.to_dict()
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_key(level_label(key))} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str):
        # TOML's escapes are JSON's, but that it also forbids a bare delete character.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return json.dumps(value if isinstance(value, int) else float(value))


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)
