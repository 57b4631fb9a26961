"""This process's one worker, shared by its threads, and the models that live in it."""

import atexit
import os
import re
import threading
import uuid
import weakref
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from bridge.errors import ModelError, RUnavailable, SetupError
from bridge.runtime import installation, launching
from bridge.runtime.worker import TimeLimitError, Worker, time_limit

# A short limit is meant for fits, and should not stop R from loading its packages.
# R gives this error no class, so only its words, or a compiled library's, tell it from a model that R refuses.
_OUT_OF_MEMORY = re.compile(r"(cannot|could not) allocate|memory (exhausted|limit of)|std::bad_alloc|'out of memory'")
_START_SECONDS = 120.0

_lock = threading.RLock()
_worker: Worker | None = None
# The garbage collector may run in the middle of an exchange, so releases ride on the next request.
_released: deque[str] = deque()


class Model:
    """A model in R. It keeps its specification, and is fitted again in any worker that lacks it."""

    def __init__(self, specification: dict[str, Any], notes: Sequence[str] = ()) -> None:
        self.specification = specification
        self.notes = list(notes)
        self.key = uuid.uuid4().hex
        weakref.finalize(self, _released.append, self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.specification, self.notes)

    def fit(self) -> Any:
        """Fit the model in R. Returns the facts of the fit, such as its criterion."""
        with _lock:
            return self.fit_in(worker())

    def ask(self, method: str, arguments: dict[str, Any], *others: "Model") -> Any:
        """Returns R's answer to one method, after fitting any model that the worker lacks."""
        with _lock:
            current = worker()
            models = (self, *others)
            for model in models:
                if model.key not in current.models:
                    model.fit_in(current)
            keys = [model.key for model in models]
            return self._noted(_request(current, "serve_method", (method, arguments), models=keys))

    def fit_in(self, current: Worker) -> Any:
        """Returns the facts of the fit in this worker, which then holds the model."""
        facts = self._noted(_request(current, "serve_fit", (self.specification,), keep=self.key))
        current.models.add(self.key)
        return facts

    def _noted(self, reply: dict[str, Any]) -> Any:
        self.notes.extend(note for note in reply["notes"] if note not in self.notes)
        return _value(reply)


def call(function: str, *values: Any) -> Any:
    """Returns the value of an R function that needs no model."""
    with _lock:
        return _value(_request(worker(), function, values))


def start() -> None:
    """Have R and its packages load while the caller does other work. Returns nothing, at once.

    A failure passes in silence: the next use of R meets it again, and says what it is.
    """

    def start_quietly() -> None:
        with suppress(Exception):
            worker()

    threading.Thread(target=start_quietly, name="Starting R", daemon=True).start()


def worker(r: installation.Installation | None = None) -> Worker:
    """Returns the running worker, which is started if there is none."""
    global _worker
    with _lock:
        if _worker is None or not _worker.alive:
            stop()
            r = r or installation.find_r()
            installation.require_packages(r)
            try:
                with launching.lock:
                    _worker = Worker(r)
            except OSError as error:
                raise RUnavailable(f"the R worker could not be started: {error}") from None
            try:
                _load_packages(_worker, r)
            except BaseException:
                stop()
                raise
        return _worker


def _load_packages(current: Worker, r: installation.Installation) -> None:
    try:
        reply = _request(current, "serve_start", (), seconds=_START_SECONDS)
    except TimeLimitError:
        raise RUnavailable(f"R did not start within {_START_SECONDS:g} seconds") from None
    except RUnavailable as error:
        raise installation.rpy2_failure(r, " ".join(str(error).split())) from None
    if "error" in reply:
        raise SetupError(
            f"lmerTest is installed but does not load ({' '.join(reply['error'][0].split())})",
            installation.install_packages("Matrix", "lme4", "lmerTest"),
        )
    current.versions = {package: version for package, (version,) in reply["value"].items()}


def _request(
    current: Worker,
    function: str,
    values: Sequence[Any],
    *,
    models: Sequence[str] = (),
    keep: str | None = None,
    seconds: float | None = None,
) -> dict[str, Any]:
    seconds = seconds or time_limit()
    release = [_released.popleft() for _ in range(len(_released))]
    current.models.difference_update(release)
    request = {"function": function, "values": values, "models": models, "keep": keep, "release": release}
    reply = current.exchange(request, seconds)
    if "failure" in reply:
        current.stop()
        raise RUnavailable(reply["failure"])
    return reply


def _value(reply: dict[str, Any]) -> Any:
    if "error" in reply:
        if _OUT_OF_MEMORY.search(reply["error"][0]):
            raise RUnavailable(f"R ran out of memory: {reply['error'][0]}")
        context = f" (R also said: {'; '.join(reply['notes'])})" if reply["notes"] else ""
        raise ModelError(reply["error"][0] + context)
    return reply["value"]


def stop() -> None:
    """End the worker, if there is one. Returns nothing."""
    global _worker
    ended, _worker = _worker, None
    if ended is not None:
        ended.stop()


@atexit.register
def _stop_for_good() -> None:
    launching.close()
    stop()


def _forget_after_fork() -> None:
    global _lock, _worker
    _lock, launching.lock = threading.RLock(), threading.RLock()
    if _worker is not None:
        _worker.disown()
    _worker = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_after_fork)
