"""`simulate` and `simulate_trial`."""

from __future__ import annotations

import secrets
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ixtrial import limits
from ixtrial.designs.design import Design
from ixtrial.designs.outline import checked_count
from ixtrial.engines.backends import choose_backend
from ixtrial.errors import InputError, listed
from ixtrial.families import supposed_family
from ixtrial.output.files import PathLike
from ixtrial.randomisation.permutation import named
from ixtrial.scenario_settings import SERVICE, ScenarioSettings
from ixtrial.simulation import paper as papers_study
from ixtrial.simulation.checkpoint import Checkpoint, saved_settings
from ixtrial.simulation.read_scenario import read_scenario, scenario_grid
from ixtrial.simulation.scenario import NO_STRATA, PAPERS_METHODS, Scenario
from ixtrial.simulation.simulation_result import Simulation
from ixtrial.simulation.study import Study
from ixtrial.simulation.trials import Generator
from ixtrial.simulation.workers import on_a_cluster, on_this_machine


def simulate(
    design: Design | None = None,
    difference: float | None = None,
    variances: Any = None,
    method: int | Sequence[int] | None = None,
    runs: int = 1_000,
    seed: int | str | None = None,
    *,
    paper: str | None = None,
    sd: float | None = None,
    shares: Mapping[str, float] | None = None,
    delta2: float | Sequence[float] | None = None,
    delta3: float | Sequence[float] | None = None,
    dropout: float = 0.0,
    family: str | None = None,
    risk: float | Sequence[float] | None = None,
    baseline: float | None = None,
    visits: int | Sequence[str | float] | None = None,
    at: str | float | None = None,
    correlation: Any = None,
    fixed: str | Sequence[str] = (),
    unequal_variances: bool | None = None,
    margin: float | None = None,
    availability: float | Mapping[str, float] | None = None,
    filled: float | None = None,
    prognosis: float | None = None,
    analyses: str | Sequence[str] = "reml",
    alpha: float = 0.05,
    backend: str = "pure",
    workers: int | None = None,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    keep_runs: bool = False,
    progress: bool | None = None,
) -> Simulation:
    """A `Simulation`: many trials, analysed, for each combination of `method` (4 by default), `delta2` and `delta3`.

    The trial is described as it is to `power`. With a `margin`, the error rates are those of the test of
    non-inferiority.

    Args:
        method: 1 to 5 are the paper's. 6 is `allocate`'s rule; in 7 availability depends on prognosis, and in 8 the
            recruiter uses it to steer patients.
        paper: "a", "b" or "c", for that example with all of section 5's scenarios.
        analyses: Among "reml", "kenward-roger", "anova" and "t-test". For a binary outcome, "laplace" (the test that
            `analyse` makes) and "z-test" (lme4's).
        scheduler: A dask.distributed client or address.
        checkpoint: A file from which an interrupted study resumes.
        keep_runs: Whether to keep each run's results.
        progress: Whether to show a bar; by default, in a terminal.
    """
    arguments = dict(locals())
    if paper is not None:
        arguments |= papers_study.example(paper, arguments)
    settings = ScenarioSettings.among(arguments)
    methods, deltas = None, [0.0]
    if paper is not None:
        if not (kind := supposed_family(settings)).has_residual:
            raise InputError(
                f"The paper's examples have a continuous outcome. For a {kind.name} one, give your own design."
            )
        if not settings.asked_for(SERVICE):
            methods, deltas = list(PAPERS_METHODS), list(papers_study.DELTAS)
    trial = read_scenario(arguments["design"], settings)
    scenarios = scenario_grid(
        trial,
        settings,
        methods if method is None else _several(method),
        deltas if delta3 is None else _several(delta3),
        deltas if delta2 is None else _several(delta2),
    )
    known = tuple(trial.truth.analyses)
    # The default stands for the test that `analyse` makes, whatever the outcome.
    chosen = known[:1] if _several(analyses) == ["reml"] else tuple(_several(analyses))
    if not scenarios or not chosen or set(chosen) - set(known):
        raise InputError(f"A study needs a method, and analyses from among {listed(known)}.")
    if "anova" in chosen and not all(scenario.has_strata for scenario in scenarios):
        raise InputError(NO_STRATA)
    limits.check("runs", checked_count("runs", runs, least=1), limits.RUNS)
    if seed is None:
        saved = saved_settings(checkpoint) if checkpoint else None
        seed = saved.get("seed") if saved else secrets.randbits(32)
    if str(backend).lower() not in ("pure", "r"):
        raise InputError(f"The backend of a simulation is 'pure' or 'r', not {backend!r}.")
    engine, _ = choose_backend(backend, 0)
    study = Study(tuple(scenarios), int(runs), str(seed), chosen, settings.alpha, engine, bool(keep_runs))
    if workers is not None and scheduler is not None:
        raise InputError("--workers is for this machine, and a --scheduler has workers of its own. Give one of them.")
    if workers is not None:
        limits.check("workers", checked_count("workers", workers, least=1), limits.WORKERS)
    chunks = _carry_out(study, workers, scheduler, Checkpoint(checkpoint, study) if checkpoint else None, progress)
    return Simulation(study, chunks, beside_table_3=paper == "a" and _is_in_table_3(study))


simulate.__doc__ = f"{simulate.__doc__}\n{ScenarioSettings.described('simulate')}"


def simulate_trial(
    design: Design,
    difference: float | Sequence[float] | None,
    variances: Any = None,
    method: int = 4,
    seed: int | str | None = None,
    *,
    run: int = 1,
    sd: float | None = None,
    shares: Mapping[str, float] | None = None,
    delta2: float = 0.0,
    delta3: float = 0.0,
    dropout: float = 0.0,
    family: str | None = None,
    risk: float | Sequence[float] | None = None,
    visits: int | Sequence[str | float] | None = None,
    correlation: Any = None,
    baseline: float | None = None,
    fixed: str | Sequence[str] = (),
    availability: float | Mapping[str, float] | None = None,
    filled: float | None = None,
    prognosis: float | None = None,
) -> pd.DataFrame:
    """One simulated trial, ready for `analyse`: the one that `simulate` has as that `run`, given the same seed.

    With a `risk` its outcome is "yes" or "no". With `visits` it has a row for each patient and visit, and the
    `difference` may be given for each visit. With a `baseline` it has a column of that name.
    """
    settings = ScenarioSettings.among(locals())
    # Method 4 is only the default, so it gives way to the options of a service.
    methods = None if method == 4 else [method]
    [scenario] = scenario_grid(read_scenario(design, settings), settings, methods, [delta3], [delta2])
    stream, run = secrets.token_hex(16) if seed is None else str(seed), checked_count("the run", run, least=1) - 1
    generator = Generator(scenario)
    return _labelled(scenario, generator.table(generator.trials(stream, run, 1), 0))


def _labelled(scenario: Scenario, table: pd.DataFrame) -> pd.DataFrame:
    trial = named(scenario.design, table)
    if scenario.baseline is not None:
        trial["baseline"] = table["baseline"]
    if course := scenario.visits:
        trial.insert(0, "patient", table["patient"] + 1)
        visits: Any = [course.labels[at] for at in table["visit"]]
        are_numbers = all(isinstance(label, Real) for label in course.labels)
        trial["visit"] = visits if are_numbers else pd.Categorical(visits, course.labels, ordered=True)
    trial["outcome"] = scenario.truth.labelled(table["y"])
    return trial.drop(columns=[name for name in ("centre", "batch") if trial[name].nunique() == 1])


def _is_in_table_3(study: Study) -> bool:
    """Whether the paper prints figures for every scenario of a study of example (a), analysed as it is there."""
    printed = all(
        (each.method, each.delta3, each.delta2) in papers_study.TABLE_3
        and each.goes_by_cells
        and not (each.dropout or each.margin)
        for each in study.scenarios
    )
    return printed and study.alpha == 0.05 and "reml" in study.analyses


def _several(given: Any) -> list[Any]:
    return list(dict.fromkeys([given] if isinstance(given, str) else np.ravel(given).tolist()))


def _carry_out(
    study: Study, workers: int | None, scheduler: Any, checkpoint: Checkpoint | None, progress: bool | None
) -> Iterator[dict[str, Any]]:
    from rich import progress as bars
    from rich.console import Console

    done = 0
    if checkpoint:
        for chunk in checkpoint.finished():
            done += chunk["runs"]
            yield chunk
    remaining = study.chunks(done)
    if scheduler is None:
        results = on_this_machine(study, remaining, workers)
    else:
        results = on_a_cluster(study, remaining, scheduler)
    columns = bars.BarColumn(), bars.MofNCompleteColumn(), "runs,", bars.TimeRemainingColumn(), "left"
    shown = sys.stderr.isatty() if progress is None else progress
    with (
        bars.Progress(*columns, console=Console(stderr=True), disable=not shown, transient=True) as bar,
        closing(results),
    ):
        task = bar.add_task("", total=study.runs * len(study.scenarios), completed=done)
        for chunk in results:
            if checkpoint:
                checkpoint.add(chunk)
            bar.advance(task, chunk["runs"])
            yield chunk
