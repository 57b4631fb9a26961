"""Where chunks are carried out: in this process, on every core, or on a dask cluster. Results come back in order."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from itertools import chain, islice
from typing import Any

from ixtrial.errors import CannotCheck, InputError
from ixtrial.output.terminal import tell
from ixtrial.simulation.study import Chunk, Study

# Starting processes takes as long as a few chunks do.
FEW_CHUNKS = 4
CONNECT_SECONDS = 10
PATIENCE_SECONDS = 2

Results = Generator[dict[str, Any], None, None]


def on_this_machine(study: Study, chunks: Iterator[Chunk], workers: int | None) -> Results:
    head = list(islice(chunks, FEW_CHUNKS + 1))
    is_small = len(head) <= (FEW_CHUNKS if study.backend == "pure" else 1)
    if workers == 1 or (workers is None and is_small):
        yield from map(study.carry_out, chain(head, chunks))
        return
    import warnings

    import joblib

    with joblib.parallel_config(backend="loky", inner_max_num_threads=1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*You could benefit from adjusting the input task iterator")
        parallel = joblib.Parallel(workers or -1, return_as="generator", batch_size=1)
        yield from parallel(map(joblib.delayed(study.carry_out), chain(head, chunks)))


def on_a_cluster(study: Study, chunks: Iterator[Chunk], scheduler: Any) -> Results:
    """`scheduler` is a dask.distributed client, or the address of one. It reruns the chunks of a worker that dies."""
    with ExitStack() as stack:
        client = stack.enter_context(_connect(scheduler)) if isinstance(scheduler, str) else scheduler
        if not hasattr(client, "submit"):
            raise InputError("The scheduler must be an address or a dask.distributed Client.")
        pending: deque[Any] = deque()
        stack.callback(lambda: client.cancel(list(pending)))
        window = 4 * max(sum(client.nthreads().values()), 4)
        while True:
            pending.extend(client.submit(study.carry_out, c, pure=False) for c in islice(chunks, window - len(pending)))
            if not pending:
                return
            yield _when_ready(pending[0], client)
            pending.popleft()


def _when_ready(future: Any, client: Any) -> dict[str, Any]:
    """A cluster may start its workers only once it has work, or from a queue, so their absence is no error."""
    said = False
    while True:
        try:
            return dict(future.result(timeout=PATIENCE_SECONDS))
        except TimeoutError:
            if not said and not client.nthreads():
                address = client.scheduler.address
                tell(f"The scheduler has no workers, so the study is waiting. Start one with: dask worker {address}")
                said = True


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise CannotCheck('A cluster needs dask. To mend it: python -m pip install "dask[distributed]"') from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a dask scheduler at {address!r} ({error}). An address is like tcp://HOST:8786."
        ) from None
