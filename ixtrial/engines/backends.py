"""The choice between the engines."""

from __future__ import annotations

from ixtrial.errors import CannotCheck
from ixtrial.output.terminal import working

# R's aov decomposes a matrix with a column for each cell, so its time grows with the cube of their number.
CELLS_FOR_R = 2_500
# R takes up to half a minute at this much work, as `analysis.fit` estimates it.
WORK_FOR_R = 10_000


def start_r() -> None:
    """Without waiting for it, so that R loads its packages while Python loads its own and reads the data."""
    from bridge.runtime import session

    session.start()


def r_problem() -> str | None:
    """Why R cannot be used here and how to mend that, or None if it can."""
    import bridge

    with working("R is starting"):
        health = bridge.health()
    return None if health.ok else f"{health.problem}. To mend it: {health.remedy}"


def r_failures() -> tuple[type[Exception], ...]:
    """What is raised when R refuses a model, runs out of time or crashes."""
    import bridge

    return bridge.ModelError, bridge.RUnavailable


def choose_backend(backend: str, cells: int, work: int = 0) -> tuple[str, str]:
    """Gives "pure" or "r", and the reason."""
    if backend == "pure":
        return "pure", "as asked"
    if backend == "auto" and cells > CELLS_FOR_R:
        return "pure", f"because R is slow on {cells:,} cells; --backend r uses it all the same"
    if backend == "auto" and work > WORK_FOR_R:
        return "pure", "because R is slow on a model of this kind and size; --backend r uses it all the same"
    problem = r_problem()
    if problem and backend == "r":
        raise CannotCheck(f"R cannot be used: {problem}")
    if problem:
        return "pure", f"because R cannot be used: {problem}"
    return "r", "as asked" if backend == "r" else "because R, rpy2 and lmerTest work here"
