"""`run`: every analysis of a plan."""

from __future__ import annotations

from typing import Any

from ixtrial.engines.backends import r_problem
from ixtrial.errors import CannotCheck
from ixtrial.output.files import PathLike
from ixtrial.output.progress import working
from ixtrial.plans.attempt import attempt
from ixtrial.plans.contents import gather
from ixtrial.plans.plan_file import read_plan
from ixtrial.plans.shuffle import shuffled
from ixtrial.plans.task import make_tasks
from ixtrial.plans.trial_run import Run
from ixtrial.settings import Settings


def run(plan: PathLike, data: Any, *, verify: bool = False, check: bool = False, backend: str | None = None) -> Run:
    """Carry out every analysis of a plan, and describe the trial's patients.

    Args:
        plan: The path of a TOML file, with a `[trial]` table and an `[[analysis]]` for each analysis. Their keys are
            the keywords of `analyse`.
        data: A data frame, or the path of a file.
        verify: Whether to produce every analysis twice, by `pure` and by R.
        check: Whether only to try the plan, on outcomes shuffled between patients.
        backend: "auto", "pure" or "r", in place of any that the plan gives.

    Returns:
        The run. Print it for the results, and `save` it for the report. An analysis that the data cannot bear is among
        its `failures`.

    Raises:
        InputError: If a key, column or label of the plan is wrong. It lists them all, and nothing has been fitted.
        CannotCheck: If R is needed and cannot be used.
    """
    chosen = None if backend is None else Settings.of(backend=backend).backend
    plan_file, problems = read_plan(plan)
    tasks = make_tasks(plan_file, data, problems)
    backends = [chosen or task.settings.backend for task in tasks]
    if (verify or "r" in backends) and (problem := r_problem()):
        raise CannotCheck(f"Nothing was run, because R cannot be used: {problem}")
    source = tasks[0].source
    if check:
        tasks = shuffled(tasks, [*(plan_file.characteristics or ()), *plan_file.report.where])
    attempts = []
    for number, (task, engine) in enumerate(zip(tasks, backends, strict=True), start=1):
        with working(f"Analysis {number} of {len(tasks)}, {task.name}"):
            attempts.append(attempt(task, engine, verify))
    return Run(gather(plan_file, source, attempts, is_verified=bool(verify), is_a_check=bool(check)), data)
