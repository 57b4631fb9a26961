"""`write_plan`: the plan of an analysis that has been done."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from ixtrial.errors import InputError
from ixtrial.output.files import PathLike, write_file
from ixtrial.plans.plan_file import FORMAT_VERSION
from ixtrial.plans.task import roles_and_outcomes
from ixtrial.report.analysis import Analysis
from pure.entrances.columns import level_label

# What any other analysis of the same trial would share.
SHARED = (
    *("intervention", "control", "therapist", "centre", "batch", "patient", "shared_therapists", "fixed", "level"),
    *("sheet", "encoding", "decimal", "missing", "not_missing", "codebook", "backend"),
)


def write_plan(analysis: Analysis, path: PathLike, *, name: str = "Primary", overwrite: bool = False) -> Path:
    """Write a plan with which `run` repeats an analysis, and return its path.

    The roles that were recognised and the choices that were left to their defaults are written out.
    """
    if not isinstance(analysis, Analysis):
        raise InputError(f"write_plan takes what analyse returns, not {type(analysis).__name__}.")
    if not isinstance(name, str) or not name.strip():
        raise InputError("The analysis needs a name, such as 'Primary'.")
    options = _given(analysis) | _chosen(analysis)
    if "codebook" in options:
        options["codebook"] = _from_the_plan(options["codebook"], Path(path))
    lines = [f"format_version = {FORMAT_VERSION}", "", "[trial]"]
    lines += [f"{key} = {_toml(options[key])}" for key in SHARED if key in options]
    lines += ["", "[[analysis]]", f"name = {_toml(name)}"]
    ordered = [option.name for option in fields(analysis._plan.settings)]
    lines += [f"{key} = {_toml(options[key])}" for key in ordered if key in options and key not in SHARED]
    if (dispersion := analysis._plan.dispersion) and dispersion.rival:
        found = _toml(dispersion.is_allowed_for)
        lines.append(f"# A test decides on overdispersion. For its choice without the test: overdispersion = {found}")
    return write_file(path, "\n".join(lines) + "\n", overwrite)


def _given(analysis: Analysis) -> dict[str, Any]:
    settings = analysis._plan.settings
    values = {option.name: getattr(settings, option.name) for option in fields(settings)}
    return {key: value for key, value in values.items() if not _is_unsaid(value)}


def _is_unsaid(value: Any) -> bool:
    return value is None or (isinstance(value, tuple | dict) and not value)


def _chosen(analysis: Analysis) -> dict[str, Any]:
    plan = analysis._plan
    trial = plan.trial
    # A role that dropped out for being constant in these rows is still a role.
    roles, _ = roles_and_outcomes(list(trial.source.sheet.cells.columns), plan.settings)
    chosen: dict[str, Any] = {
        role: getattr(roles, role) or False for role in ("therapist", "centre", "batch", "patient")
    }
    chosen["intervention"] = roles.interventions if len(roles.interventions) > 1 else roles.interventions[0]
    chosen |= {"outcome": trial.roles.outcome, "family": analysis.family, "ddf": plan.ddf}
    if analysis.event is not None:
        chosen["event"] = analysis.event
    if not plan.has_events:
        chosen["unequal_variances"] = bool(plan.model.residual.by)
    if trial.visits:
        chosen |= {"at": trial.visits.primary, "covariance": plan.settings.structure}
    if analysis._backend_reason == "as asked":
        chosen["backend"] = analysis.backend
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
