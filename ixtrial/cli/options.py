"""Options that several subcommands share, declared once."""

import inspect
from collections.abc import Callable
from fractions import Fraction
from typing import Annotated, Any

from typer import Argument, Option

from ixtrial.errors import InputError

Command = Callable[..., None]

File = Annotated[str, Argument(metavar="FILE", help="The trial's data; - for standard input.")]
Force = Annotated[bool, Option("--force", help="Replace output that already exists.")]


def also_taking(shared: Command) -> Callable[[Command], Command]:
    """Give a command the options that `shared` declares; they arrive in its **keywords."""

    def extend(command: Command) -> Command:
        own = inspect.signature(command)
        named = [parameter for parameter in own.parameters.values() if parameter.kind is not parameter.VAR_KEYWORD]
        added = inspect.signature(shared).parameters.values()
        command.__signature__ = own.replace(parameters=[*named, *added])  # type: ignore[attr-defined]
        command.__annotations__ |= shared.__annotations__
        return command

    return extend


def _column(role: str, *flags: str) -> Any:
    return Option(*flags, metavar="COLUMN", help=role)


def trial_options(
    *,
    outcome: Annotated[str | None, _column("The outcome. A role left out is recognised by its name.")] = None,
    intervention: Annotated[list[str] | None, _column("The intervention; repeat it for several factors.")] = None,
    therapist: Annotated[str | None, _column("The therapist or surgeon, or 'none'.")] = None,
    batch: Annotated[str | None, _column("The batch (time block), or 'none'.")] = None,
    centre: Annotated[
        str | None, _column("The centre, site or investigator, or 'none'.", "--centre", "--center")
    ] = None,
    patient: Annotated[str | None, _column("The patient identifier, checked for repeats, or 'none'.")] = None,
    covariates: Annotated[
        list[str] | None, _column("A baseline covariate; repeat it for more.", "--covariate", "--covariates")
    ] = None,
    categorical: Annotated[list[str] | None, _column("A covariate whose numbers are codes for categories.")] = None,
    shared_therapists: Annotated[
        str | None, Option(metavar="same|different", help="Whether a therapist label in two centres is one person.")
    ] = None,
    where: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=VALUE", help="Keep these rows: a visit or a population. Repeat it for more."),
    ] = None,
    visit: Annotated[str | None, _column("The visit, in data with a row for each: all are analysed.")] = None,
    visits: Annotated[
        list[str] | None, _column("One visit's outcome, in wide data; or with --visit, one label. Repeat it, in order.")
    ] = None,
    at: Annotated[str | None, Option(metavar="VISIT", help="The primary visit; the last by default.")] = None,
    baseline: Annotated[
        str | None, Option(metavar="COLUMN|VISIT", help="The outcome before treatment, with a slope for each visit.")
    ] = None,
    covariance: Annotated[
        str | None,
        Option(metavar="STRUCTURE", help="Of the visits: us (the default), cs, csh, ar1, ar1h, toep, toeph."),
    ] = None,
    family: Annotated[
        str | None, Option(metavar="continuous|binary|count", help="The outcome's kind. Two text labels are binary.")
    ] = None,
    event: Annotated[
        str | None, Option(metavar="LABEL", help="The label of a binary outcome that is the event.")
    ] = None,
    trials: Annotated[str | None, _column("The totals, where the outcome is a number of events out of those.")] = None,
    exposure: Annotated[str | None, _column("The time at risk, for a count.")] = None,
    overdispersion: Annotated[
        bool | None,
        Option(
            "--overdispersion/--no-overdispersion",
            help="Allow for extra variation in counts or tallies; by default, if a test finds it.",
        ),
    ] = None,
    fixed: Annotated[
        list[str] | None,
        Option(metavar="centre|batch", help="Take it as fixed, not random: if there are few, or the plan says so."),
    ] = None,
    unequal_variances: Annotated[
        bool | None,
        Option(
            "--unequal-variances/--equal-variances",
            help="A residual variance for each arm; by default only if an arm has no therapist.",
        ),
    ] = None,
    control: Annotated[
        list[str] | None,
        Option(metavar="LABEL", help="The reference arm, to subtract or divide by; the last by default."),
    ] = None,
    contrasts: Annotated[
        list[str] | None, Option("--contrast", metavar="NAME=WEIGHTS", help="A contrast, such as 'A vs B=1,-1,0'.")
    ] = None,
    level: Annotated[float, Option(help="The confidence level.")] = 0.95,
    adjust: Annotated[
        str | None, Option(metavar="METHOD", help="For several comparisons: tukey, dunnett, bonferroni or holm.")
    ] = None,
    ddf: Annotated[
        str,
        Option(
            metavar="METHOD",
            help="satterthwaite, kenward-roger, kenward-roger-sas or kenward-roger-sas-linear. For events: design "
            "(their default) or asymptotic.",
        ),
    ] = "satterthwaite",
    margin: Annotated[
        float | None,
        Option(
            help="For non-inferiority: the worst acceptable difference (or log ratio) from --control, with its sign."
        ),
    ] = None,
    subgroup: Annotated[str | None, _column("A baseline factor: test its interaction with the intervention.")] = None,
    sheet: Annotated[
        str | None, Option(metavar="NAME", help="The sheet, data frame or member: a name, or from 1.")
    ] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The text encoding, if it is misjudged.")] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark, if it is ambiguous.")] = None,
    missing: Annotated[list[str] | None, Option(metavar="CODE", help="A code for missing, such as -99.")] = None,
    not_missing: Annotated[list[str] | None, Option(metavar="LABEL", help="A label, such as NA, to keep.")] = None,
    codebook: Annotated[
        str | None, Option(metavar="FILE", help="The codebook.csv from randomise, to decode a REDCap export.")
    ] = None,
) -> None:
    """Those of `analyse` and `verify`."""


def trial_settings(options: dict[str, Any]) -> dict[str, Any]:
    weights = {name: numbers(text) for name, text in assignments(options["contrasts"], "--contrast").items()}
    return options | {"contrasts": weights or None, "where": conditions(options["where"])}


def conditions(items: list[str] | None) -> dict[str, list[str]]:
    """The values to keep in each column. A value may itself hold an equals sign."""
    where: dict[str, list[str]] = {}
    for item in items or []:
        column, equals, value = item.partition("=")
        if not equals or not column.strip() or column.endswith(("!", "<", ">")):
            raise InputError(f"--where takes COLUMN=VALUE, repeated for each value to keep; {item!r} is not that.")
        where.setdefault(column.strip(), []).append(value)
    return where


def assignments(items: list[str] | None, flag: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items or []:
        name, _, value = item.rpartition("=")
        if not name.strip() or name.strip() in pairs:
            raise InputError(f"{flag} takes NAME=VALUE, with each name once; {item!r} is not that.")
        pairs[name.strip()] = value.strip()
    return pairs


def quantities(items: list[str] | None, flag: str) -> dict[str, float] | None:
    """From NAME=NUMBER pairs, in several options or joined by commas."""
    pairs = assignments([pair for item in items or [] for pair in item.split(",")], flag)
    return {name: numbers(text)[0] for name, text in pairs.items()} or None


def numbers(text: str) -> list[float]:
    try:
        return [float(Fraction(part.strip())) for part in text.split(",")]
    except (ValueError, ArithmeticError):
        raise InputError(f"{text!r} is not a number, or a list of them such as 1/2,1/2,-1.") from None
