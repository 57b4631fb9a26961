"""Every option of `analyse` and `verify`, each declared once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ixtrial.errors import InputError
from ixtrial.flag_values import conditions, contrast_weights
from ixtrial.options import (
    COLUMN,
    COLUMNS,
    LABEL,
    LABELS,
    NUMBER,
    SWITCH,
    TABLE,
    TEXT,
    TRUTH,
    WORDS,
    Form,
    Mode,
    Options,
    as_label,
    check_probability,
    choice,
    is_a_number,
    one_or_more,
    option,
)
from ixtrial.spelling import bare

# One name or label, or several.
Labels = str | float | Sequence[str | float]

DF_METHODS = {
    "satterthwaite": "Satterthwaite",
    "kenward-roger": "Kenward-Roger",
    "kenward-roger-sas": "Kenward-Roger (SAS)",
    "kenward-roger-sas-linear": "Kenward-Roger (SAS, linear)",
}
WALD_DF_METHODS = {"design": "t and F tests on the design's df", "asymptotic": "z and chi-square tests"}
STRUCTURES = {
    "us": "unstructured",
    "cs": "compound symmetry",
    "csh": "heterogeneous compound symmetry",
    "ar1": "first-order autoregressive",
    "ar1h": "heterogeneous first-order autoregressive",
    "toep": "Toeplitz",
    "toeph": "heterogeneous Toeplitz",
}
ADJUSTMENTS = ("holm", "bonferroni", "tukey", "dunnett")

# The modes that the settings themselves decide.
ROLES = Mode("a trial's own model, and not for --formula, which says what each column does")
ARM_VARIANCES = Mode("a trial's own model. With --formula, give --residual, as in --residual 'by(arm)'")
CONTROLLED = Mode("a trial's own model, or for --formula with --adjust dunnett")
BY_PATIENT = Mode("a trial's own model, or for --formula with --where")
FORMULA = Mode("use with --formula")
VISITS = Mode("repeated visits: name their column with --visit, or give --visits")
# Those that the formula decides.
REGRESSION = Mode("a formula with random terms or a --family, and this one is analysed by aov")
RANDOM_TERMS = Mode("a formula with random terms")
# Those that the family decides.
RESIDUAL = Mode("an outcome that has a residual variance")
LINK = Mode("a binary or count outcome: say which with --family")
EVENT = Mode("a binary outcome that has a label in each row, and no --trials")
TOTALS = Mode("a binary outcome")
EXPOSURE = Mode("a count")
DISPERSION = Mode("counts or, without --formula, for events out of totals")
REPEATABLE = Mode("a continuous outcome. Others are not supported with repeated visits: choose one visit, with --where")
BY_FAMILY = (RESIDUAL, LINK, EVENT, TOTALS, EXPOSURE, DISPERSION, REPEATABLE)


def _conditions(_: str, where: Any) -> dict[str, tuple[str, ...]]:
    if not isinstance(where, Mapping) or not all(map(one_or_more, where.values())):
        raise InputError("Give where as a mapping from a column to the values to keep, such as {'month': [7, 12]}.")
    return {
        str(name): tuple("" if value is None else as_label(value).strip() for value in one_or_more(values))
        for name, values in where.items()
    }


def _weights(_: str, contrasts: Any) -> dict[str, Any]:
    if not isinstance(contrasts, Mapping):
        raise InputError("Give contrasts as a mapping from a name to its weights, such as {'A vs B': [1, -1, 0]}.")
    return {str(name): weights for name, weights in contrasts.items()}


def _event(name: str, value: Any) -> str:
    return as_label(value) if isinstance(value, bool) else LABEL.convert(name, value)


def _level(_: str, value: Any) -> float:
    check_probability("The confidence level", value, example=0.95)
    return value


def _margin(_: str, value: Any) -> float:
    if not is_a_number(value) or value == 0:
        raise InputError(
            f"The margin is the worst acceptable difference from the control, with its sign, so it is a number other "
            f"than 0; {value!r} is not."
        )
    return float(value)


# A role that is left out is recognised from the columns' names; False or "none" says that there is none.
ROLE = Form((TEXT, TRUTH), metavar="COLUMN", names_columns=True)
CONDITIONS = Form((TABLE,), _conditions, flag_type=list[str], metavar="COLUMN=VALUE", from_flag=conditions)
WEIGHTS = Form((TABLE,), _weights, flag_type=list[str], metavar="NAME=WEIGHTS", from_flag=contrast_weights)
LOWER_CASE = Form((TEXT,), lambda _, value: str(value).lower())


def _role(text: str, alias: str | None = None) -> Any:
    return option(ROLE, f"{text}, or 'none'.", modes=(ROLES,), alias=alias, is_trial_wide=True)


def _of_a_formula(form: Form, text: str, *modes: Mode, **details: Any) -> Any:
    return option(form, text, modes=(FORMULA, *modes), only_in="verify", **details)


@dataclass(frozen=True)
class Settings(Options):
    outcome: str | None = option(
        replace(ROLE, kinds=(TEXT,)), "The outcome. A role left out is recognised by its name.", modes=(ROLES,)
    )
    intervention: Sequence[str] = option(
        COLUMNS, "The intervention, or each of several factors.", default=(), modes=(ROLES,), is_trial_wide=True
    )
    control: Sequence[str] = option(
        LABELS,
        "The reference arm, to subtract or divide by; the last by default.",
        default=(),
        modes=(CONTROLLED,),
        is_trial_wide=True,
    )
    therapist: str | bool | None = _role("The therapist or surgeon")
    centre: str | bool | None = _role("The centre, site or investigator", alias="center")
    batch: str | bool | None = _role("The batch (time block)")
    patient: str | bool | None = option(
        ROLE, "The patient identifier, checked for repeats, or 'none'.", modes=(BY_PATIENT,), is_trial_wide=True
    )
    covariates: Sequence[str] = option(
        COLUMNS, "Baseline covariates.", default=(), modes=(ROLES,), flags=("--covariate", "--covariates")
    )
    categorical: Sequence[str] = option(
        replace(COLUMNS, kinds=LABELS.kinds), "Covariates whose numbers are codes for categories.", default=()
    )
    shared_therapists: str | None = option(
        choice("same", "different", "none"),
        "Whether a therapist label in two centres is the same person, or different ones.",
        modes=(ROLES,),
        is_trial_wide=True,
    )
    where: Mapping[str, Sequence[str]] = option(
        CONDITIONS, "The rows to keep: a visit, or an analysis population.", default={}
    )

    visit: str | None = option(
        replace(COLUMN, names_columns=False),
        "The visit, in data with a row for each. All are analysed, by a model for repeated measures.",
        modes=(ROLES, REPEATABLE),
    )
    visits: Sequence[str] = option(
        LABELS,
        "In wide data, each visit's outcome. With visit, the labels to analyse. Give them in order.",
        default=(),
        modes=(ROLES, REPEATABLE),
        metavar="COLUMN",
    )
    at: str | None = option(LABEL, "The primary visit; the last by default.", modes=(VISITS,), metavar="VISIT")
    baseline: str | None = option(
        LABEL, "The outcome before treatment. It has a slope for each visit.", modes=(ROLES,), metavar="COLUMN|VISIT"
    )
    covariance: str | None = option(
        choice(*STRUCTURES), "The structure of a patient's visits; unstructured by default.", modes=(VISITS,)
    )

    family: str | None = option(
        LOWER_CASE,
        "The kind of outcome, such as continuous, binary or count. Two text labels, event or trials imply binary, "
        "and exposure implies a count.",
        metavar="KIND",
    )
    event: str | None = option(
        Form((TEXT, NUMBER, TRUTH), _event, metavar="LABEL"),
        "The label of a binary outcome that is the event.",
        modes=(EVENT,),
    )
    trials: str | None = option(
        COLUMN, "The totals, where the outcome is a number of events out of those.", modes=(ROLES, TOTALS)
    )
    exposure: str | None = option(COLUMN, "The time at risk, for a count.", modes=(ROLES, EXPOSURE))
    overdispersion: bool | None = option(
        SWITCH,
        "Whether counts are negative binomial, and events out of totals get a random effect for each row. By "
        "default a test decides.",
        modes=(DISPERSION,),
        flags=("--overdispersion/--no-overdispersion",),
    )

    fixed: Sequence[str] = option(
        replace(COLUMNS, names_columns=False),
        "Take the centre or batch as fixed, and not random: if there are few, or the plan says so.",
        default=(),
        modes=(ROLES,),
        metavar="centre|batch",
        is_trial_wide=True,
    )
    unequal_variances: bool | None = option(
        SWITCH,
        "Whether each arm has its own residual variance. By default it does only if an arm has no therapist.",
        modes=(ARM_VARIANCES, RESIDUAL),
        flags=("--unequal-variances/--equal-variances",),
    )

    contrasts: Mapping[str, Any] | None = option(
        WEIGHTS,
        "Orthogonal contrasts between the interventions, each a name with its weights, as in 'A vs B=1,-1,0'.",
        flags=("--contrast",),
    )
    level: float = option(
        Form((NUMBER,), _level, flag_type=float),
        "The confidence level.",
        default=0.95,
        modes=(REGRESSION,),
        is_trial_wide=True,
    )
    adjust: str | None = option(
        choice(*ADJUSTMENTS, "none"),
        "For several comparisons, adjusted p-values and, but for Holm's method, simultaneous intervals. Dunnett's "
        "method needs a control.",
        modes=(REGRESSION,),
    )
    ddf: str = option(
        choice(*DF_METHODS, *WALD_DF_METHODS),
        f"The tests' df: {', '.join(DF_METHODS)}. For a binary or count outcome: design (its default), or "
        "asymptotic for lme4's z tests.",
        default="satterthwaite",
        modes=(REGRESSION,),
        metavar="METHOD",
    )
    margin: float | None = option(
        Form((NUMBER,), _margin, flag_type=float),
        "For non-inferiority, the worst acceptable difference (or log ratio) from the control. It is negative if "
        "higher is better.",
        modes=(ROLES,),
    )
    subgroup: str | None = option(
        COLUMN,
        "A baseline factor. A second model gives its interaction with the intervention, and each level's effect.",
        modes=(ROLES,),
    )

    sheet: str | int | None = option(
        replace(WORDS, kinds=(TEXT, NUMBER)),
        "The sheet, data frame or member to read, by name or counted from 1.",
        is_trial_wide=True,
    )
    encoding: str | None = option(WORDS, "The text encoding, if it is misjudged.", is_trial_wide=True)
    delimiter: str | None = option(
        WORDS, "The character between a text file's cells, or tab, if it is misjudged.", is_trial_wide=True
    )
    decimal: str | None = option(choice(".", ",", "none"), "The decimal mark, if it is ambiguous.", is_trial_wide=True)
    missing: Sequence[str] = option(
        LABELS,
        "Codes that mean missing, such as -99; or in one column alone, as in score=9.",
        default=(),
        metavar="CODE",
        is_trial_wide=True,
    )
    not_missing: Sequence[str] = option(
        LABELS, "Labels, such as NA, that do not mean missing.", default=(), is_trial_wide=True
    )
    codebook: Any = option(
        WORDS, "The codebook.csv from randomise, to decode a REDCap export.", metavar="FILE", is_trial_wide=True
    )
    backend: str = option(
        choice("auto", "pure", "r"),
        "The engine; auto is R where it works.",
        default="auto",
        only_in="analyse",
        is_trial_wide=True,
    )

    formula: str | None = option(
        Form((TEXT,)),
        "Any aov, lmer or glmer model, in place of the roles. A contrast is then a factor's coding, as in arm=sum.",
        only_in="verify",
    )
    reml: bool = _of_a_formula(
        SWITCH, "How to fit the formula.", RESIDUAL, REGRESSION, default=True, flags=("--reml/--ml",)
    )
    weights: str | None = _of_a_formula(WORDS, "The formula's weights.", REGRESSION, metavar="COLUMN")
    offset: str | None = _of_a_formula(WORDS, "The formula's offset.", REGRESSION, metavar="COLUMN")
    residual: str | None = _of_a_formula(
        WORDS, "The formula's residuals, as by(arm) or us(visit|patient).", RESIDUAL, REGRESSION, metavar="TEXT"
    )
    link: str | None = _of_a_formula(LOWER_CASE, "The link of a binary formula.", LINK, metavar="logit|probit|cloglog")
    nagq: int | None = _of_a_formula(
        Form((NUMBER,), flag_type=int), "Quadrature points, for one scalar random term.", LINK, RANDOM_TERMS
    )

    @property
    def has_visits(self) -> bool:
        return self.visit is not None or bool(self.visits)

    @property
    def structure(self) -> str:
        return self.covariance or "us"

    def missing_in(self, column: str) -> tuple[str, ...]:
        """The codes for every column, and those given for this one as COLUMN=CODE."""
        parts = (code.rpartition("=") for code in self.missing)
        return (*self.missing, *(code.strip() for name, _, code in parts if name and bare(name) == bare(column)))

    def refuse_unused(self) -> None:
        """As far as can be told without the family or the data."""
        has_formula = self.formula is not None
        self.refuse_unless(has_formula, FORMULA)
        self.refuse_unless(not has_formula, ROLES, ARM_VARIANCES)
        self.refuse_unless(not has_formula or self.adjust == "dunnett", CONTROLLED)
        self.refuse_unless(not has_formula or self.where or str(self.patient).lower() == "none", BY_PATIENT)
        self.refuse_unless(self.has_visits, VISITS)
