"""What a column or a label is likely to be. It is only ever suggested, since a wrong guess gives a wrong number."""

from __future__ import annotations

import re
import shlex
from collections.abc import Collection, Iterable, Sequence

import pandas as pd

from ixtrial.data.columns.roles import USUAL_NAMES
from ixtrial.data.columns.visit_order import names_a_time
from ixtrial.data.reading.sheet import Sheet
from ixtrial.errors import quoted

# Beside the usual names. Each of these has other meanings, so none is enough to give a column the role.
OTHER_NAMES = {
    "intervention": "rx tx grp group treat cond condition alloc allocation allocated assigned assignment rand "
    "randomised randomized trtp trta armcd drug",
    "therapist": "ther tid doctor physician psychologist physio physiotherapist nurse coach facilitator operator",
    "centre": "investigator inv invid invnam poolinv siteid sitegr practice",
    "batch": "",
}
BEFORE = {"baseline", "base", "basval", "baseval", "bl", "pre", "pretest"}
# Too short to mean the baseline unless they stand beside the outcome's name.
BEFORE_IF_ATTACHED = {"b", "0"}
FILLERS = {"score", "value", "val", "total", "at", "treatment", "test"}
CONTROL = re.compile(
    r"(?:\d+ )?(?:controls?|ctrl?|placebo|pbo|sham|tau|wlc?|wait(?:ing)? ?list|no treatment|treatment as usual|"
    r"care as usual|(?:usual|standard|standard of|routine) ?care)(?: (?:arm|group|control))?"
)


def words_in(name: str) -> list[str]:
    """Gives hamd, 17 and base for "HAMD17_base" or "hamd17Base"."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def named_like(role: str, headers: Iterable[str]) -> list[str]:
    names = {name for name in f"{USUAL_NAMES[role]} {OTHER_NAMES[role]}".split() if len(name) > 1}
    return [header for header in headers if names.intersection(words_in(header))]


def as_typed(option: str, value: str) -> str:
    """Ready to paste into a shell."""
    return f"--{option} {shlex.quote(value)}"


def baseline_columns(sheet: Sheet, outcome: str | None, taken: Collection[str] = ()) -> list[str]:
    """Columns of numbers that are named as the outcome's value before treatment is; any outcome's, if it is unknown."""
    outcomes = [words_in(name) for name in ([outcome] if outcome else sheet.cells.columns)]
    return [
        name
        for name, column in sheet.other_columns([*taken, outcome or ""])
        if _names_a_baseline(words_in(name), outcomes) and pd.to_numeric(column.astype(str), "coerce").nunique() > 1
    ]


def _names_a_baseline(words: list[str], outcomes: list[list[str]]) -> bool:
    if not (BEFORE | BEFORE_IF_ATTACHED).intersection(words):
        return False
    measure = [word for word in words if word not in BEFORE | BEFORE_IF_ATTACHED and not names_a_time(word)]
    if FILLERS.issuperset(measure) and BEFORE.intersection(words):
        return True
    measure = [word for word in measure if word not in FILLERS] or measure
    return bool(measure) and any(outcome != words and outcome[: len(measure)] == measure for outcome in outcomes)


def baseline_advice(columns: Sequence[str], has_visits: bool) -> str:
    option = "baseline" if has_visits else "covariate"
    return (
        f"If column {' or '.join(map(quoted, columns[:3]))} is the outcome before treatment, adjust for it with "
        f"{as_typed(option, columns[0] if len(columns) == 1 else 'COLUMN')}."
    )


def control_among(labels: Iterable[str]) -> str | None:
    controls = [label for label in labels if CONTROL.fullmatch(" ".join(words_in(label)))]
    return controls[0] if len(controls) == 1 else None


def control_advice(levels: Sequence[str]) -> str | None:
    """The last level is the one subtracted, so a control that sorts earlier reverses the comparison."""
    control = control_among(levels)
    if control is None or control == levels[-1]:
        return None
    return (
        f"{quoted(control)} looks like the control. To make it the reference, which is otherwise {quoted(levels[-1])}, "
        f"give {as_typed('control', control)}."
    )
