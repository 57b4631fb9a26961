"""`ixtrial simulate`"""

import secrets
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

import ixtrial
from ixtrial.cli.design_options import SIZES, Earlier, design_from, design_options, scenario_from
from ixtrial.cli.options import Force, also_taking, refuse_beside, taking
from ixtrial.cli.printing import Format, FormatOption, print_result
from ixtrial.flag_values import numbers
from ixtrial.output.terminal import tell
from ixtrial.scenario_settings import ScenarioSettings

# The options that say how trials are analysed, and those that say how a study of many is run.
OF_AN_ANALYSIS = ("alpha", "at", "margin", "unequal_variances")
OF_A_STUDY = ("analyses", "runs", "backend", "workers", "scheduler", "checkpoint", "each_run", "form")


@also_taking(design_options)
@taking(ScenarioSettings.declared("simulate"))
def simulate(
    context: Context,
    paper: Annotated[
        str | None, Option(metavar="a|b|c", help="One of the paper's examples, with its scenarios.")
    ] = None,
    method: Annotated[
        str | None,
        Option(metavar="1,...,8", help="How to allocate; 4 randomises combinations, and 6 those that are available."),
    ] = None,
    delta2: Annotated[str | None, Option(metavar="D,...", help="Not 0: a covariate goes with the therapist.")] = None,
    delta3: Annotated[str | None, Option(metavar="D,...", help="Not 0: one goes with the intervention too.")] = None,
    earlier: Earlier = None,
    analyses: Annotated[
        str,
        Option(
            "--analyses",
            "--analysis",
            metavar="NAME,...",
            help="Of reml, kenward-roger, anova and t-test; for a binary outcome, laplace (its default) and z-test.",
        ),
    ] = "reml",
    runs: Annotated[int, Option(help="Trials for each scenario.")] = 1_000,
    seed: Annotated[str | None, Option(help="Any text or number. By default one is drawn, and shown.")] = None,
    backend: Annotated[str, Option(metavar="pure|r", help="The engine that fits the trials.")] = "pure",
    workers: Annotated[int | None, Option("--workers", "--jobs", help="Processes; by default, one a core.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this dask.distributed cluster.")] = None,
    checkpoint: Annotated[Path | None, Option(metavar="FILE", help="Save progress here, and resume from it.")] = None,
    each_run: Annotated[Path | None, Option(metavar="FILE", help="Write every run's results as CSV.")] = None,
    trial: Annotated[Path | None, Option(metavar="FILE", help="Only write one simulated trial as CSV.")] = None,
    force: Force = False,
    form: FormatOption = Format.text,
    **options: Any,
) -> None:
    """Run the paper's simulation study, or one of your own."""
    from ixtrial.output import files, spreadsheet

    for path in (each_run, trial):
        if path:
            files.check_free(path, force, keep=[checkpoint, options["file"], earlier])
    sized = any(options[name] for name in ("file", *SIZES))
    settings = scenario_from(options, earlier)
    settings |= {"design": design_from(options) if sized or not paper else None, "seed": seed}
    grid: dict[str, Any] = {
        name: numbers(text) for name, text in (("method", method), ("delta2", delta2), ("delta3", delta3)) if text
    }
    if trial:
        from ixtrial.simulation.paper import example

        refuse_beside("--trial only writes one trial, and analyses none", context, *OF_AN_ANALYSIS, *OF_A_STUDY)
        if any(len(values) > 1 for values in grid.values()):
            raise ixtrial.InputError("One trial has one method, one delta2 and one delta3.")
        for name in OF_AN_ANALYSIS:
            del settings[name]
        if seed is None:
            settings["seed"] = secrets.randbits(32)
            tell(f"Seed: {settings['seed']}")
        if paper:
            settings |= example(paper, settings)
        table = ixtrial.simulate_trial(**settings, **{name: values[0] for name, values in grid.items()})
        tell(f"Wrote {files.write_file(trial, spreadsheet.as_csv(table), force)}.")
        return
    result = ixtrial.simulate(
        **settings | grid,
        paper=paper,
        analyses=[name.strip() for name in analyses.split(",")],
        runs=runs,
        backend=backend,
        workers=workers,
        scheduler=scheduler,
        checkpoint=checkpoint,
        keep_runs=bool(each_run),
    )
    if each_run:
        tell(f"Wrote {files.write_file(each_run, spreadsheet.as_csv(result.runs), force)}.")
    print_result(result, form)
    if seed is None and form is Format.csv:
        tell(f"Seed: {result.seed}")
