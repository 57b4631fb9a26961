"""The options that describe a planned trial and its variances."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ixtrial
from ixtrial.cli.options import as_keywords
from ixtrial.flag_values import assignments, levels
from ixtrial.scenario_settings import ScenarioSettings

SIZES = ("interventions", "therapists", "replicates", "batches", "centres", "nested", "untreated", "ratio")

Earlier = Annotated[
    Path | None, Option("--from", metavar="FILE", help="Take the variances from analyse --format json.")
]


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
    """Those of every command that takes a design."""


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
    from ixtrial.designs.outline import checked_levels, labels, size

    if text.strip().casefold() == "none":
        return False
    centres = checked_levels("centres", centres, least=1)
    if re.fullmatch(r" *\d+ *(, *\d+ *)+", text) and text.count(",") + 1 == size(centres):
        return dict(zip(labels(centres), map(int, text.split(",")), strict=True))
    return levels(text)


def scenario_from(options: dict[str, Any], earlier: Path | None) -> dict[str, Any]:
    """The keywords for those of a command's `options` that are `ScenarioSettings`."""
    if earlier and options["variances"]:
        raise ixtrial.InputError("Give --variances or --from, not both.")
    flags = {name: value for name, value in options.items() if name in ScenarioSettings.declared()}
    keywords = as_keywords(flags, ScenarioSettings)
    if earlier:
        keywords["variances"] = earlier
    return keywords
