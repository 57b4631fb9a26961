"""`ixtrial verify`, `recheck` and `doctor`"""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import ixtrial
from ixtrial.cli.options import File, Force, as_keywords, refuse_beside, taking
from ixtrial.cli.printing import Format, FormatOption, print_result
from ixtrial.cli.status import Status
from ixtrial.engines.backends import start_r
from ixtrial.output.checksums import CHECKSUMS, sha256
from ixtrial.output.document import Code, Document, Facts, Lead, Section
from ixtrial.output.terminal import tell
from ixtrial.settings import Settings

VERDICTS = {"agree": Status.DONE, "disagree": Status.DISAGREED, "inconclusive": Status.NOT_CHECKED}


@taking(Settings.declared("verify"))
def verify(
    context: typer.Context,
    file: File,
    against: Annotated[
        list[str],
        Option(
            metavar="r|statsmodels|FILE|DIR",
            help="The second source of results. Repeat it for several files, such as SAS's ODS output data sets.",
        ),
    ] = ["r"],  # noqa: B006 - Typer copies it
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the report and the evidence here.")] = None,
    template: Annotated[
        Path | None, Option(metavar="FILE", help="Only write an empty form for the figures that --against reads.")
    ] = None,
    alpha: Annotated[float, Option(help="The level at which a conclusion must not change.")] = 0.05,
    also: Annotated[
        list[str] | None,
        Option(metavar="TABLE", help="A further table to compare, such as confint or 'trends(arm, time)'. Repeat it."),
    ] = None,
    force: Force = False,
    form: FormatOption = Format.text,
    **options: Any,
) -> None:
    """Produce the analysis twice, independently, and compare every quantity."""
    if against == ["r"] and not template:
        start_r()
    from ixtrial.output import files, spreadsheet
    from ixtrial.verification import evidence
    from ixtrial.verification.verify import blank_form, make_job

    options = as_keywords(options)
    if template:
        refuse_beside("--template only writes an empty form", context, "against", "out", "alpha", "form")
        files.check_free(template, force, keep=[file])
        job = make_job(file, Settings.of(**options))
        files.write_file(template, spreadsheet.as_csv(blank_form(job, also or ())), force)
        tell(f"Wrote {template}. Fill in the values that you have, then give it as --against.")
        return
    if out:
        files.check_folder(out, evidence.NAMES, force, keep=[file, *against])
    check = ixtrial.verify(file, against=against, alpha=alpha, also=also or (), **options)
    if out:
        check.save(out, overwrite=force)
    print_result(check, form)
    if out:
        checksum = sha256((out / CHECKSUMS).read_bytes())
        tell(f"Wrote {out / evidence.REPORT}. Keep this SHA-256 of the folder apart from it:")
        tell(checksum)
    raise typer.Exit(VERDICTS[check.verdict])


def recheck(
    path: Annotated[
        Path,
        Argument(metavar="DIR|LIST|RECORD|LEDGER", help="A folder from run or verify, or a file of a randomisation."),
    ],
    data: Annotated[Path | None, Option(metavar="FILE", help="A folder's original input, to check it too.")] = None,
    record: Annotated[Path | None, Option(metavar="FILE", help="The record, if it is not beside the file.")] = None,
    digest: Annotated[
        str | None,
        Option(metavar="HEX", help="A ledger's digest that was kept apart, to check that it is still there."),
    ] = None,
    form: FormatOption = Format.text,
) -> None:
    """Check that the folder of a run or a verification, or a randomisation list and its ledger, is unchanged."""
    result = ixtrial.recheck(path, data, record=record, digest=digest)
    print_result(result, form)
    raise typer.Exit(Status.DONE if result.intact else Status.DISAGREED)


def doctor(form: FormatOption = Format.text) -> None:
    """Fit a small model in R, and say how to mend whatever stops it."""
    import dataclasses
    import platform

    import bridge
    from ixtrial.output import records, text

    health = bridge.health()
    versions = Facts(
        [("ixtrial", ixtrial.__version__), ("Python", platform.python_version()), *health.versions.items()]
    )
    if form is Format.json:
        print(records.as_json(dataclasses.asdict(health)))
    elif health.ok:
        text.show(Document("", [Section("", [Lead("R works: lmerTest fitted a small model.", "good"), versions])]))
    else:
        advice = "Until then, analyse uses the pure engine, and verify needs --against. To mend it, run:"
        problem = Lead(f"R cannot be used: {health.problem}", "bad")
        text.show(Document("", [Section("", [problem, versions, advice, Code(f"    {health.remedy}")])]))
    raise typer.Exit(Status.DONE if health.ok else Status.NOT_CHECKED)
