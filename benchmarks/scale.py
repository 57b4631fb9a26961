"""`analyse` on the multicentre design, with more patients and with more centres: python -m benchmarks.scale"""

import time
import tracemalloc

import ixtrial
from tests.trials import TABLE_2, trial


def cost(data):
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 10:
        started = time.perf_counter()
        ixtrial.analyse(data, backend="pure")
        seconds.append(time.perf_counter() - started)
    tracemalloc.start()
    ixtrial.analyse(data, backend="pure")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return min(seconds), peak / 1e6


if __name__ == "__main__":
    for dropout in (0, 0.1):
        base_seconds = base_megabytes = None
        for replicates, centres in ((2, 6), (20, 6), (200, 6), (2, 60), (2, 600)):
            seconds, megabytes = cost(trial("c", 2, 1, (8, replicates, 5, centres), dropout, TABLE_2["c"]))
            if base_seconds is None:
                base_seconds, base_megabytes = seconds, megabytes
            print(
                f"dropout {dropout:.0%}, {80 * replicates * centres:6,} patients in {centres:3} centres: "
                f"{seconds:6.2f} s (x{seconds / base_seconds:.1f}), "
                f"{megabytes:5.0f} MB (x{megabytes / base_megabytes:.1f})",
                flush=True,
            )
