"""The options that describe a planned trial and its variances."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ixtrial
from ixtrial.cli.options import assignments, quantities

SIZES = ("interventions", "therapists", "replicates", "batches", "centres", "nested")


def design_options(
    *,
    file: Annotated[
        Path | None, Argument(metavar="[DESIGN.toml]", help="A design file; options override what it says.")
    ] = None,
    interventions: Annotated[
        list[str] | None, Option(metavar="N|NAMES", help="2 by default; or FACTOR=A,B for each of several factors.")
    ] = None,
    therapists: Annotated[
        str | None, Option(metavar="N|NAMES", help="How many in each centre, or all their names, centre by centre.")
    ] = None,
    replicates: Annotated[int | None, Option(help="Patients for each combination in each batch; 1 by default.")] = None,
    batches: Annotated[str | None, Option(metavar="N|NAMES", help="1 by default.")] = None,
    centres: Annotated[str | None, Option("--centres", "--centers", metavar="N|NAMES", help="1 by default.")] = None,
    nested: Annotated[bool, Option("--nested", help="Each therapist delivers one intervention only.")] = False,
) -> None:
    """Those of every command that plans a trial."""


def variance_options(
    *,
    difference: Annotated[
        float | None, Option(help="Between two intervention means: twice the paper's delta_1.")
    ] = None,
    variances: Annotated[
        list[str] | None,
        Option("--variances", "--variance", metavar="TERM=V,...", help="As T=0.1,I:T=0.15,Residual=0.75."),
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
    from ixtrial.planning.design import Design, read_design_file

    given = read_design_file(options["file"]) if options["file"] else {}
    for name in SIZES:
        value = options[name]
        if name == "interventions" and value:
            given[name] = _interventions(value)
        elif value is not None and value is not False:
            given[name] = levels(value) if isinstance(value, str) else value
    if "therapists" not in given:
        if "therapists" not in free:
            raise ixtrial.InputError("Say how many therapists there are, with --therapists or in a design file.")
        given["therapists"] = 2 * Design(given.get("interventions", 2), 2).treatments
    design = Design(**given)
    all_numbers = re.fullmatch(r"[\d ]+(,[\d ]+)+", options["therapists"] or "")
    if all_numbers and design.sizes["therapists"] == 1:
        raise ixtrial.InputError("Every centre has the same number of therapists: give --therapists that one number.")
    return design


def variances_from(options: dict[str, Any]) -> dict[str, Any]:
    if options["earlier"] and options["variances"]:
        raise ixtrial.InputError("Give --variances or --from, not both.")
    return {name: options[name] for name in ("difference", "sd", "dropout", "alpha")} | {
        "variances": options["earlier"] or quantities(options["variances"], "--variances"),
        "shares": quantities(options["shares"], "--shares"),
    }
