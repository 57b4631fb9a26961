"""`simulate` and `simulate_trial`."""

from __future__ import annotations

import secrets
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from ixtrial import limits
from ixtrial.engines.backends import choose_backend
from ixtrial.errors import InputError, listed
from ixtrial.output.files import PathLike
from ixtrial.planning.design import Design
from ixtrial.planning.levels import checked_count
from ixtrial.randomisation.permutation import named
from ixtrial.simulation import paper as papers_study
from ixtrial.simulation.analyses import ANALYSES
from ixtrial.simulation.binary import BINARY_ANALYSES
from ixtrial.simulation.checkpoint import Checkpoint, saved_settings
from ixtrial.simulation.scenario import METHODS, scenario_grid
from ixtrial.simulation.study import Study
from ixtrial.simulation.summary import Simulation, summarise
from ixtrial.simulation.trials import Generator
from ixtrial.simulation.visits import Course
from ixtrial.simulation.workers import on_a_cluster, on_this_machine
from ixtrial.trial.settings import check_probability
from ixtrial.trial.unsupported import WITH_VISITS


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
    risk: float | None = None,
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

    `paper` is "a", "b" or "c", for that example with all of section 5's scenarios. `analyses` are among "reml",
    "kenward-roger", "anova" and "t-test". `scheduler` is a dask.distributed client or address. A study resumes from
    its `checkpoint` file. `keep_runs` keeps each run's results, and `progress` shows a bar, by default in a terminal.

    A `risk` makes the outcome binary: it is that of the second intervention, with every random effect at zero. The
    `difference` is then a log odds ratio, the `variances` are of log odds and have no residual, and the `analyses`
    are "laplace" (the test that `analyse` makes) and "z-test" (lme4's).
    """
    truth = {"design": design, "difference": difference, "variances": variances, "sd": sd, "shares": shares}
    defaults: tuple[Sequence[Any], ...] = (4,), (0.0,), (0.0,)
    if paper is not None:
        if risk is not None:
            raise InputError("The paper's examples have a continuous outcome. For a binary one, give your own design.")
        truth |= papers_study.example(paper, truth)
        defaults = tuple(METHODS), papers_study.DELTAS, papers_study.DELTAS
    grid = (
        default if given is None else _several(given)
        for given, default in zip((method, delta3, delta2), defaults, strict=True)
    )
    scenarios = scenario_grid(*grid, dropout=dropout, family=family, risk=risk, **truth)
    known = tuple(ANALYSES if risk is None else BINARY_ANALYSES)
    # The default stands for the test that `analyse` makes, whatever the outcome.
    chosen = known[:1] if _several(analyses) == ["reml"] else tuple(_several(analyses))
    if not scenarios or not chosen or set(chosen) - set(known):
        raise InputError(f"A study needs a method, and analyses from among {listed(known)}.")
    if "anova" in chosen and not all(scenario.is_balanced for scenario in scenarios):
        raise InputError("The ANOVA test needs balanced trials: methods 3 to 5, with no dropout.")
    check_probability("alpha", alpha, example=0.05)
    limits.check("runs", checked_count("runs", runs, least=1), limits.RUNS)
    if seed is None:
        saved = saved_settings(checkpoint) if checkpoint else None
        seed = saved.get("seed") if saved else secrets.randbits(32)
    if str(backend).lower() not in ("pure", "r"):
        raise InputError(f"The backend of a simulation is 'pure' or 'r', not {backend!r}.")
    engine, _ = choose_backend(backend, 0)
    study = Study(tuple(scenarios), int(runs), str(seed), chosen, alpha, engine, bool(keep_runs))
    if workers is not None:
        limits.check("workers", checked_count("workers", workers, least=1), limits.WORKERS)
    chunks = _carry_out(study, workers, scheduler, Checkpoint(checkpoint, study) if checkpoint else None, progress)
    return summarise(study, chunks, beside_table_3=paper == "a" and _is_in_table_3(study))


def simulate_trial(
    design: Design,
    difference: float | Sequence[float],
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
    risk: float | None = None,
    visits: int | Sequence[str | float] | None = None,
    correlation: Any = None,
    baseline: float | None = None,
) -> pd.DataFrame:
    """One simulated trial, ready for `analyse`: the one that `simulate` has as that `run`, given the same seed.

    With a `risk` its outcome is "yes" or "no".

    With `visits` (how many, or their labels) it has a row for each patient and visit, and then:

    - `difference` may be given for each visit, and `variances` may have terms such as "I:T:visit".
    - `correlation` is that of a patient's residuals at neighbouring visits (0.5 by default), and falls off as its
      powers do; or it is their whole matrix.
    - `dropout` is the share who have left by the last visit.
    - `baseline` adds a column of that name, with that correlation with the residual at the first visit.
    """
    course = None
    if visits is not None:
        if risk is not None:
            raise InputError(WITH_VISITS)
        course = Course.of(design, visits, difference, variances, sd, shares, correlation, baseline, dropout)
        difference, variances, sd, shares, dropout = 0, course.lasting, None, None, 0
    elif correlation is not None or baseline is not None:
        raise InputError("A correlation and a baseline are for a trial with visits: give visits too.")
    [scenario] = scenario_grid(
        [method],
        [delta3],
        [delta2],
        design=design,
        difference=difference,
        variances=variances,
        sd=sd,
        shares=shares,
        dropout=dropout,
        family=family,
        risk=risk,
    )
    stream, run = secrets.token_hex(16) if seed is None else str(seed), checked_count("the run", run, least=1) - 1
    if course is None:
        generator = Generator(scenario)
        table = generator.table(generator.trials(stream, run, 1), 0)
        trial = named(design, table).assign(outcome=table["y"] if risk is None else table["y"].map({1: "yes", 0: "no"}))
    else:
        trial = course.trial(scenario, stream, run)
    return trial.drop(columns=[name for name in ("centre", "batch") if trial[name].nunique() == 1])


def _is_in_table_3(study: Study) -> bool:
    """Whether the paper prints figures for every scenario of a study of example (a), analysed as it is there."""
    printed = all((s.method, s.delta3, s.delta2) in papers_study.TABLE_3 and not s.dropout for s in study.scenarios)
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
