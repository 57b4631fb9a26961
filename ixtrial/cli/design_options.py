"""The options that describe a planned trial and its variances."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ixtrial
from ixtrial.cli.options import assignments, numbers, quantities

SIZES = ("interventions", "therapists", "replicates", "batches", "centres", "nested", "untreated", "ratio")


def design_options(
    *,
    file: Annotated[
        Path | None, Argument(metavar="[DESIGN.toml]", help="A design file; options override what it says.")
    ] = None,
    interventions: Annotated[
        list[str] | None, Option(metavar="N|NAMES", help="2 by default; or FACTOR=A,B for each of several factors.")
    ] = None,
    therapists: Annotated[
        str | None,
        Option(
            metavar="N|NAMES|none", help="How many in each centre, as 6 or 4,6,5; or all their names, centre by centre."
        ),
    ] = None,
    replicates: Annotated[int | None, Option(help="Patients for each combination in each batch; 1 by default.")] = None,
    batches: Annotated[str | None, Option(metavar="N|NAMES", help="1 by default.")] = None,
    centres: Annotated[str | None, Option("--centres", "--centers", metavar="N|NAMES", help="1 by default.")] = None,
    nested: Annotated[bool, Option("--nested", help="Each therapist delivers one intervention only.")] = False,
    untreated: Annotated[
        list[str] | None, Option(metavar="NAME", help="An intervention that has no therapist, such as a waiting list.")
    ] = None,
    ratio: Annotated[
        float | None, Option(help="Patients in an untreated arm, for each one in a treated arm; 1 by default.")
    ] = None,
) -> None:
    """Those of every command that plans a trial."""


def variance_options(
    *,
    difference: Annotated[
        float | None, Option(help="The first intervention's mean less the second's: twice the paper's delta_1.")
    ] = None,
    variances: Annotated[
        list[str] | None,
        Option(
            "--variances",
            "--variance",
            metavar="TERM=V,...",
            help="As T=0.1,I:T=0.15,Residual=0.75. Residual:ARM is one arm's own.",
        ),
    ] = None,
    sd: Annotated[float | None, Option(help="The outcome's total SD, with --shares.")] = None,
    shares: Annotated[
        list[str] | None, Option("--shares", "--share", metavar="TERM=S,...", help="Shares of the total variance.")
    ] = None,
    earlier: Annotated[
        Path | None, Option("--from", metavar="FILE", help="Take the variances from analyse --format json.")
    ] = None,
    dropout: Annotated[float, Option(help="The fraction of patients expected to have no outcome.")] = 0.0,
    alpha: Annotated[float, Option(help="The two-sided significance level.")] = 0.05,
    margin: Annotated[
        float | None,
        Option(help="For non-inferiority: the worst acceptable difference (or log odds ratio), with its sign."),
    ] = None,
    family: Annotated[str | None, Option(metavar="continuous|binary", help="The outcome's kind.")] = None,
    risk: Annotated[
        str | None,
        Option(
            metavar="P|P,P",
            help="For a binary outcome: the first two interventions' risks; or the second's, and then the difference "
            "is a log odds ratio.",
        ),
    ] = None,
    baseline: Annotated[
        float | None, Option(metavar="R", help="The correlation of a baseline covariate with the residual.")
    ] = None,
    visits: Annotated[str | None, Option(metavar="N|LABELS", help="The visits after the baseline.")] = None,
    at: Annotated[str | None, Option(metavar="VISIT", help="The primary visit; the last by default.")] = None,
    correlation: Annotated[
        float | None, Option(metavar="R", help="Of a patient's residuals at neighbouring visits; 0.5 by default.")
    ] = None,
    fixed: Annotated[
        list[str] | None, Option(metavar="centre|batch", help="The analysis will take it as a fixed effect.")
    ] = None,
    unequal_variances: Annotated[
        bool | None,
        Option(
            "--unequal-variances/--equal-variances",
            help="The analysis has a residual variance for each arm; by default, if one is untreated or is given one.",
        ),
    ] = None,
) -> None:
    """Those of `power` and `simulate`."""


def levels(text: str) -> int | list[str]:
    try:
        return int(text)
    except ValueError:
        if "," not in text and text.replace(".", "").lstrip("-").isdigit():
            raise ixtrial.InputError(f"{text!r} is neither a whole number nor a list of names.") from None
        return text.split(",")


def _interventions(given: list[str]) -> int | list[str] | dict[str, int | list[str]]:
    """The levels of a lone factor, or those of each FACTOR=LEVELS."""
    if len(given) == 1 and "=" not in given[0]:
        return levels(given[0])
    return {factor: levels(text) for factor, text in assignments(given, "--interventions").items()}


def design_from(options: dict[str, Any], free: Collection[str] = ()) -> "ixtrial.Design":
    """`free` names sizes that need not be given, because they are to be solved for."""
    from ixtrial.designs.design import Design, read_design_file

    given = read_design_file(options["file"]) if options["file"] else {}
    for name in SIZES:
        value = options[name]
        if name == "interventions" and value:
            given[name] = _interventions(value)
        elif value is not None and value is not False and value != []:
            given[name] = levels(value) if isinstance(value, str) else value
    if isinstance(options["therapists"], str):
        given["therapists"] = _therapists(options["therapists"], given.get("centres", 1))
    if "therapists" not in given:
        if "therapists" not in free:
            raise ixtrial.InputError(
                "Say how many therapists there are, with --therapists or in a design file; or give --therapists none."
            )
        arms = Design(given.get("interventions", 2), 2, untreated=given.get("untreated", ()))
        given["therapists"] = 2 * (arms.treatments - len(arms.untreated))
    return Design(**given)


def _therapists(text: str, centres: Any) -> Any:
    """As many numbers as there are centres are those centres' counts, and not the names of one therapist in each."""
    from ixtrial.designs.levels import checked_levels, labels, size

    if text.strip().casefold() == "none":
        return False
    centres = checked_levels("centres", centres, least=1)
    if re.fullmatch(r" *\d+ *(, *\d+ *)+", text) and text.count(",") + 1 == size(centres):
        return dict(zip(labels(centres), map(int, text.split(",")), strict=True))
    return levels(text)


def variances_from(options: dict[str, Any]) -> dict[str, Any]:
    if options["earlier"] and options["variances"]:
        raise ixtrial.InputError("Give --variances or --from, not both.")
    as_they_are = ("difference", "sd", "dropout", "alpha", "margin", "family", "baseline", "at", "correlation")
    return {name: options[name] for name in (*as_they_are, "unequal_variances")} | {
        "risk": options["risk"] and numbers(options["risk"]),
        "visits": options["visits"] and levels(options["visits"]),
        "fixed": [name for given in options["fixed"] or () for name in given.split(",")],
        "variances": options["earlier"] or quantities(options["variances"], "--variances"),
        "shares": quantities(options["shares"], "--shares"),
    }
