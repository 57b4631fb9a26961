"""`ixtrial analyse`"""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import ixtrial
from ixtrial.cli.options import File, Force, as_keywords, taking
from ixtrial.cli.printing import Format, FormatOption, print_result
from ixtrial.engines.backends import start_r
from ixtrial.output.terminal import tell
from ixtrial.settings import Settings


@taking(Settings.declared("analyse"))
def analyse(
    file: File,
    report: Annotated[Path | None, Option(metavar="FILE", help="Write an HTML report with plots.")] = None,
    tables: Annotated[Path | None, Option(metavar="DIR", help="Write every table as CSV.")] = None,
    write_plan: Annotated[
        Path | None, Option(metavar="FILE", help="Write this analysis as a plan, for ixtrial run.")
    ] = None,
    force: Force = False,
    form: FormatOption = Format.text,
    **options: Any,
) -> None:
    """Analyse a trial by multistratum ANOVA and REML, or by a logistic or Poisson model."""
    if options["backend"].lower() != "pure":
        start_r()
    from ixtrial.output import files
    from ixtrial.report.analysis import TABLE_FILES

    if report:
        files.check_free(report, force, keep=[file, options["codebook"] or file])
    if write_plan:
        files.check_free(write_plan, force, keep=[file, options["codebook"] or file])
        if report and report.resolve() == write_plan.resolve():
            raise ixtrial.InputError("--report and --write-plan name the same file; give each its own.")
    if tables:
        files.check_folder(tables, TABLE_FILES, force, keep=[file, options["codebook"] or file])
    result = ixtrial.analyse(file, **as_keywords(options))
    if tables:
        tell(f"Wrote {result.save_tables(tables, overwrite=force)}.")
    if report:
        tell(f"Wrote {result.report(report, overwrite=force)}.")
    if write_plan:
        tell(f"Wrote {ixtrial.write_plan(result, write_plan, overwrite=force)}.")
    print_result(result, form)
