"""`ixtrial randomise` and `allocate`"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import ixtrial
from ixtrial.cli.design_options import design_from, design_options
from ixtrial.cli.options import Force, also_taking
from ixtrial.cli.printing import Format, FormatOption, print_result, print_table
from ixtrial.errors import counted
from ixtrial.flag_values import levels
from ixtrial.output.terminal import tell


@also_taking(design_options)
def randomise(
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the list here. It is never replaced.")] = None,
    record: Annotated[Path | None, Option(metavar="FILE", help="Where its record goes, if not beside it.")] = None,
    seed: Annotated[str | None, Option(help="Any text. By default, 128 bits from the operating system.")] = None,
    extend: Annotated[
        Path | None,
        Option(metavar="RECORD", help="Carry on from a record, with more --batches or a design file's new roster."),
    ] = None,
    from_batch: Annotated[
        str | None, Option(metavar="BATCH", help="With --extend, the first recorded batch that may change.")
    ] = None,
    redcap: Annotated[Path | None, Option(metavar="DIR", help="Also write files for REDCap here.")] = None,
    show: Annotated[bool, Option("--show", help="Print the allocations.")] = False,
    show_seed: Annotated[bool, Option("--show-seed", help="Print the seed.")] = False,
    form: FormatOption = Format.text,
    **options: Any,
) -> None:
    """Make a concealed randomisation list, and the record that can make it again."""
    from ixtrial.output import files, records
    from ixtrial.randomisation.randomise import check_new, redcap_upload
    from ixtrial.randomisation.record import record_path

    if from_batch is not None and not extend:
        raise ixtrial.InputError("--from-batch goes with --extend.")
    if record and not out:
        raise ixtrial.InputError("--record goes with --out: a record is written only beside a list.")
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
    result = _extended(extend, from_batch, seed, options) if extend else ixtrial.randomise(design_from(options), seed)
    # A list that REDCap could not take is refused before it is saved, and so before the ledger follows it.
    steps = redcap_upload(result).steps if redcap else []
    if out:
        tell(f"Wrote {out} and {result.save(out, record)}. Keep both from those who recruit patients.")
    if redcap:
        tell(f"Wrote {result.save_redcap(redcap)}.")
    for step in steps:
        tell(f"- {step}")

    if form is Format.json:
        content = result.to_dict()
        if show:
            content["table"] = result.table
        if show_seed:
            content["seed"] = result.seed
        print(records.as_json(content))
        return
    if show:
        print_table(result.table.where(result.table.notna(), ""), form)
        for note in result.notes:
            tell(note)
    else:
        print_result(result, form)
    if show_seed:
        tell(f"Seed: {result.seed}")


def _extended(
    record: Path, from_batch: str | None, seed: str | None, options: dict[str, Any]
) -> "ixtrial.Randomisation":
    file, batches = options.pop("file"), options.pop("batches")
    if seed or any(options.values()):
        raise ixtrial.InputError(
            "With --extend the record gives the seed and the design; only --batches can change. For a changed roster, "
            "give a design file."
        )
    design = ixtrial.Design.from_file(file) if file else None
    wanted = levels(batches) if batches else None
    return ixtrial.Randomisation.from_record(record, wanted, design=design, from_batch=from_batch)


def allocate(
    record: Annotated[Path, Argument(metavar="RECORD", help="The record that randomise wrote beside the list.")],
    patient: Annotated[str | None, Option(metavar="ID", help="Asking again for one gives the same answer.")] = None,
    centre: Annotated[
        str | None, Option("--centre", "--center", metavar="NAME", help="Needed if there are several.")
    ] = None,
    batch: Annotated[str | None, Option(metavar="NAME", help="Needed if there are several.")] = None,
    unavailable: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A therapist who cannot take this patient. Repeat it, or use commas."),
    ] = None,
    export: Annotated[
        Path | None, Option(metavar="FILE", help="Only write the allocations so far, as a CSV file for analyse.")
    ] = None,
    accept_loss: Annotated[
        bool, Option("--accept-loss", help="Only agree to go on without allocations that the ledger has lost.")
    ] = False,
    force: Force = False,
    form: FormatOption = Format.text,
) -> None:
    """Reveal one patient's allocation, given who is unavailable, and enter it in the trial's ledger."""
    from ixtrial.output import files, spreadsheet

    if accept_loss:
        if unavailable or any(given is not None for given in (patient, centre, batch, export)):
            raise ixtrial.InputError("--accept-loss makes no allocation and no export, so give it alone.")
        tell(
            f"The trial goes on from {ixtrial.accept_loss(record)}. Before anybody new, allocate again any patients "
            "who were lost, in their order and with the same --unavailable: each gets the row that they had."
        )
        return
    if export is None:
        if patient is None:
            raise ixtrial.InputError("Say who is to be allocated, with --patient ID; or give --export FILE.")
        result = ixtrial.allocate(record, patient, centre=centre, batch=batch, unavailable=unavailable or ())
        print_result(result, form)
        return
    if unavailable or any(given is not None for given in (patient, centre, batch)):
        raise ixtrial.InputError("--export writes every allocation and makes none, so give it without a patient.")
    if export.suffix.lower() in (".xlsx", ".xls", ".ods", ".pdf"):
        raise ixtrial.InputError("The export is a CSV file, so its name should end in .csv.")
    files.check_free(export, force, keep=[record])
    table = ixtrial.allocations(record)
    files.write_file(export, spreadsheet.as_csv(table), force, private=True)
    tell(f"Wrote {counted(len(table), 'allocation')} to {export}.")
