"""`ixtrial design`, `randomise` and `power`"""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import ixtrial
from ixtrial.cli.design_options import design_from, design_options, levels, variance_options, variances_from
from ixtrial.cli.options import Force, also_taking, quantities
from ixtrial.cli.printing import Format, FormatOption, print_result, print_table
from ixtrial.output.terminal import tell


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
def randomise(
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the list here. It is never replaced.")] = None,
    record: Annotated[Path | None, Option(metavar="FILE", help="Where its record goes, if not beside it.")] = None,
    seed: Annotated[str | None, Option(help="Any text. By default, 128 bits from the operating system.")] = None,
    extend: Annotated[
        Path | None, Option(metavar="RECORD", help="Take the seed and design from a record; --batches adds batches.")
    ] = None,
    redcap: Annotated[Path | None, Option(metavar="DIR", help="Also write files for REDCap here.")] = None,
    show: Annotated[bool, Option("--show", help="Print the allocations.")] = False,
    show_seed: Annotated[bool, Option("--show-seed", help="Print the seed.")] = False,
    form: FormatOption = Format.text,
    **options: Any,
) -> None:
    """Make a concealed randomisation list, and the record that can make it again."""
    from ixtrial.output import files, records
    from ixtrial.randomisation.randomise import check_new, record_path

    show = show or form is Format.csv
    can_be_made_again = seed or extend or show_seed
    if not out and not (show and can_be_made_again):
        raise ixtrial.InputError("Say where the list goes, with --out FILE; or, to print one, give --show and --seed.")
    if out:
        check_new(out, record or record_path(out))
    if redcap:
        if redcap.is_dir() and files.contents(redcap):
            raise ixtrial.InputError(f"{redcap} is not empty. Allocations are never replaced: choose another folder.")
        files.check_folder(redcap, ())
        if any(redcap.resolve() in path.resolve().parents for path in (out, record) if path):
            raise ixtrial.InputError("The REDCap files need a folder of their own, apart from the list and its record.")
    if extend:
        batches = options.pop("batches")
        if seed or any(options.values()):
            raise ixtrial.InputError(
                "With --extend the record gives the seed and the design; only --batches can change."
            )
        if batches:
            batches = levels(batches)
        result = ixtrial.Randomisation.from_record(extend, batches)
    else:
        result = ixtrial.randomise(design_from(options), seed)
    if out:
        tell(f"Wrote {out} and {result.save(out, record)}. Keep both from those who recruit patients.")
    if redcap:
        tell(f"Wrote {result.save_redcap(redcap)}.")

    if form is Format.json:
        content = result.to_dict()
        if show:
            content["table"] = result.table
        if show_seed:
            content["seed"] = result.seed
        print(records.as_json(content))
        return
    if show:
        print_table(result.table, form)
    else:
        print_result(result, form)
    if show_seed:
        tell(f"Seed: {result.seed}")


@also_taking(design_options)
@also_taking(variance_options)
def power(
    term: Annotated[str | None, Option(help="The effect to plan for, if there are several factors.")] = None,
    solve: Annotated[
        str | None, Option(metavar="WHAT", help="therapists, replicates, batches, centres, difference or cost.")
    ] = None,
    target: Annotated[float, Option("--target", "--power", help="The power to reach.")] = 0.8,
    costs: Annotated[
        list[str] | None,
        Option("--cost", "--costs", metavar="UNIT=COST", help="Of a patient, therapist, centre or batch."),
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Write power curves, as .svg or .png.")] = None,
    force: Force = False,
    form: FormatOption = Format.text,
    **options: Any,
) -> None:
    """Find a trial's power, or the size, difference or cheapest design that reaches a target."""
    from ixtrial.output import files

    if plot:
        files.check_free(plot, force, keep=[options["file"], options["earlier"]])
    assumed = variances_from(options)
    solving_for_cost = solve == "cost" or (costs and not solve)
    free = ["therapists"] if solve == "therapists" or solving_for_cost else []
    result = ixtrial.power(
        design_from(options, free), term=term, solve=solve, target=target, costs=quantities(costs, "--cost"), **assumed
    )
    if plot:
        tell(f"Wrote {result.plot(plot, overwrite=force)}.")
    print_result(result, form)
