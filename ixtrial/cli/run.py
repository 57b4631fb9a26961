"""`ixtrial run`"""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import ixtrial
from ixtrial.cli.options import Force
from ixtrial.cli.printing import Format, FormatOption, print_result
from ixtrial.cli.status import Status
from ixtrial.output.checksums import CHECKSUMS, sha256
from ixtrial.output.terminal import tell


def run(
    plan: Annotated[Path, Argument(metavar="PLAN", help="The analysis plan, a TOML file.")],
    data: Annotated[str, Argument(metavar="DATA", help="The trial's data; - for standard input.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write the report, as HTML and Word, and its tables.")
    ] = None,
    verify: Annotated[bool, Option("--verify", help="Produce every analysis twice, by pure and by R.")] = False,
    check: Annotated[
        bool, Option("--check", help="Try the plan on shuffled patients with made-up outcomes, and stay blind.")
    ] = False,
    backend: Annotated[str | None, Option(metavar="auto|pure|r", help="The engine, in place of the plan's.")] = None,
    force: Force = False,
    form: FormatOption = Format.text,
) -> None:
    """Carry out every analysis of a plan, and write the trial's report.

    Exit status: 0 done, 1 the engines disagree, 2 refused with nothing written, 3 an analysis failed or could not be
    verified.
    """
    from ixtrial.plans import folder
    from ixtrial.plans.run import faults_in_drawing

    if out:
        folder.check_replaceable(out, force, keep=[data])
    result = ixtrial.run(plan, data, verify=verify, check=check, backend=backend)
    if out:
        result.save(out, overwrite=force)
    print_result(result, form)
    if out:
        tell(f"Wrote {out / folder.PAGE} and {out / folder.WORD}. Keep this SHA-256 of the folder apart from it:")
        tell(sha256((out / CHECKSUMS).read_bytes()))
    undrawn = faults_in_drawing(result) if out else []
    for fault in undrawn:
        tell(f"Warning: {fault}")
    if result.verdict == "disagree":
        raise typer.Exit(Status.DISAGREED)
    is_incomplete = result.failures or undrawn or result.verdict == "inconclusive"
    raise typer.Exit(Status.NOT_CHECKED if is_incomplete else Status.DONE)
