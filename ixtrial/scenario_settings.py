"""What `power`, `simulate` and `simulate_trial` are told to suppose of a trial, each option declared once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ixtrial.errors import InputError
from ixtrial.flag_values import levels, numbers, quantities
from ixtrial.options import (
    LIST,
    NUMBER,
    SWITCH,
    TABLE,
    TEXT,
    WORDS,
    Form,
    Mode,
    Options,
    check_probability,
    number,
    option,
)

VISITS = Mode("a trial with visits: give visits too")
SERVICE = Mode("methods 6, 7 and 8")
# Those that the family decides.
RISK = Mode("a binary outcome")
RESIDUAL = Mode("an outcome that has a residual variance")
REPEATABLE = Mode("a continuous outcome. Others are not supported with repeated visits")
BY_FAMILY = (RISK, REPEATABLE, RESIDUAL)


def _dropout(_: str, value: Any) -> float:
    if not 0 <= (share := number("The dropout", value)) < 1:
        raise InputError(f"The dropout is a fraction, from 0 up to but not including 1; {share:g} is not.")
    return share


def _alpha(name: str, value: Any) -> float:
    check_probability(name, value, example=0.05)
    return value


def _margin(_: str, value: Any) -> float:
    if not (margin := number("The margin", value)):
        raise InputError("The margin cannot be 0: its sign says which direction is worse.")
    return margin


def _baseline(_: str, value: Any) -> float:
    if not abs(correlation := number("The baseline's correlation", value)) < 1:
        raise InputError(f"The baseline's correlation must lie between -1 and 1; {correlation:g} does not.")
    return correlation


def _chances(given: list[str]) -> float | dict[str, float] | None:
    if len(given) == 1 and "=" not in given[0] and "," not in given[0]:
        return numbers(given[0])[0]
    return quantities(given, "--availability")


def _by_term(flag: str, metavar: str) -> Form:
    return Form((TABLE,), flag_type=list[str], from_flag=partial(quantities, flag=flag), metavar=metavar)


def _of_a_service(form: Form, text: str, metavar: str | None = None) -> Any:
    return option(form, text, modes=(SERVICE,), metavar=metavar, only_in="simulate")


# What needs the design or the family to check it is checked when the scenario is read.
REAL = Form((NUMBER,), flag_type=float)
BLOCKS = Form((TEXT, LIST), flag_type=list[str], from_flag=lambda given: ",".join(given).split(","))


@dataclass(frozen=True)
class ScenarioSettings(Options):
    difference: Any = option(
        REAL,
        "The first intervention's mean less the second's: twice the paper's delta_1. For a binary outcome, the log "
        "odds ratio.",
    )
    variances: Any = option(
        _by_term("--variances", "TERM=V,..."),
        "By term, as T=0.1,I:T=0.15,Residual=0.75. Residual:ARM is one arm's own, and I:T:visit is drawn again at "
        "each visit.",
        flags=("--variances", "--variance"),
    )
    sd: float | None = option(REAL, "The outcome's total SD, which with shares will do in place of the variances.")
    shares: Mapping[str, float] | None = option(
        _by_term("--shares", "TERM=S,..."), "Each term's share of the total variance.", flags=("--shares", "--share")
    )
    dropout: float = option(
        replace(REAL, convert=_dropout),
        "The share of patients who have no outcome; with visits, none at the last.",
        default=0.0,
    )
    alpha: float = option(replace(REAL, convert=_alpha), "The two-sided significance level.", default=0.05)
    margin: float | None = option(
        replace(REAL, convert=_margin),
        "For non-inferiority, the worst acceptable difference (or log odds ratio), with its sign. The difference "
        "is then 0 by default.",
    )

    family: str | None = option(WORDS, "The kind of outcome. A risk implies binary.", metavar="continuous|binary")
    risk: Any = option(
        Form((NUMBER, LIST), from_flag=numbers, metavar="P|P,P"),
        "For a binary outcome: the second intervention's, with every random effect at zero; or the first two's, in "
        "place of the difference.",
        modes=(RISK,),
    )

    baseline: float | None = option(
        replace(REAL, convert=_baseline),
        "The correlation of a baseline covariate with the residual; with visits, at the first.",
        modes=(RESIDUAL,),
        metavar="R",
    )
    visits: Any = option(
        Form((NUMBER, LIST), from_flag=levels, metavar="N|LABELS"),
        "How many there are after the baseline, or their labels.",
        modes=(REPEATABLE,),
    )
    at: str | float | None = option(WORDS, "The primary visit; the last by default.", modes=(VISITS,), metavar="VISIT")
    correlation: Any = option(
        REAL,
        "Of a patient's residuals at neighbouring visits (0.5 by default), falling off as its powers do. In Python "
        "it may be their whole matrix.",
        modes=(VISITS,),
        metavar="R",
    )

    fixed: str | Sequence[str] = option(
        BLOCKS, "The analysis will take it as a fixed effect.", default=(), metavar="centre|batch"
    )
    unequal_variances: bool | None = option(
        SWITCH,
        "Whether the analysis gives each arm its own residual variance. By default it does if an arm has no "
        "therapist, or was given a variance of its own.",
        modes=(RESIDUAL,),
        flags=("--unequal-variances/--equal-variances",),
    )

    availability: float | Mapping[str, float] | None = _of_a_service(
        Form((NUMBER, TABLE), flag_type=list[str], from_flag=_chances),
        "For methods 6 to 8, the chance that a therapist is available when a patient comes: one number, or one by "
        "name for each therapist who is not always there.",
        "P|NAME=P,...",
    )
    filled: float | None = _of_a_service(REAL, "The share of each block's rows that are used before its batch closes.")
    prognosis: float | None = _of_a_service(
        REAL, "The correlation of what the recruiter knows of a patient with the residual; 0.5 by default.", "R"
    )
