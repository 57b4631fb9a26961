"""`ixtrial design` and `power`"""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import ixtrial
from ixtrial.cli.design_options import Earlier, design_from, design_options, scenario_from
from ixtrial.cli.options import Force, also_taking, taking
from ixtrial.cli.printing import Format, FormatOption, print_result
from ixtrial.flag_values import quantities
from ixtrial.output.terminal import tell
from ixtrial.scenario_settings import ScenarioSettings


@also_taking(design_options)
def design(
    diagrams: Annotated[Path | None, Option(metavar="DIR", help="Write the diagrams here, as SVG and PNG.")] = None,
    force: Force = False,
    form: FormatOption = Format.text,
    **options: Any,
) -> None:
    """Show a planned trial's strata, df, expected mean squares, error terms and R code."""
    result = ixtrial.design(design_from(options))
    if diagrams:
        tell(f"Wrote {result.save_diagrams(diagrams, overwrite=force)}.")
    print_result(result, form)


@also_taking(design_options)
@taking(ScenarioSettings.declared("power"))
def power(
    analysis: Annotated[
        str,
        Option(
            metavar="NAME",
            help="The one to be reported: reml, kenward-roger or anova; for a binary outcome, laplace or z-test.",
        ),
    ] = "reml",
    term: Annotated[str | None, Option(help="The effect whose power is wanted, if there are several factors.")] = None,
    solve: Annotated[
        str | None, Option(metavar="WHAT", help="therapists, replicates, batches, centres, difference, ratio or cost.")
    ] = None,
    target: Annotated[float, Option("--target", "--power", help="The power to reach.")] = 0.8,
    costs: Annotated[
        list[str] | None,
        Option("--cost", "--costs", metavar="UNIT=COST", help="Of a patient, therapist, centre or batch."),
    ] = None,
    earlier: Earlier = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Write power curves, as .svg or .png.")] = None,
    force: Force = False,
    form: FormatOption = Format.text,
    **options: Any,
) -> None:
    """Find a trial's power, or the size, difference or cheapest design that reaches a target."""
    from ixtrial.output import files

    if plot:
        files.check_free(plot, force, keep=[options["file"], earlier])
    assumed = scenario_from(options, earlier)
    solving_for_cost = solve == "cost" or (costs and not solve)
    free = ["therapists"] if solve in ("therapists", "ratio") or solving_for_cost else []
    result = ixtrial.power(
        design_from(options, free),
        analysis=analysis,
        term=term,
        solve=solve,
        target=target,
        costs=quantities(costs, "--cost"),
        **assumed,
    )
    if plot:
        tell(f"Wrote {result.plot(plot, overwrite=force)}.")
    print_result(result, form)
