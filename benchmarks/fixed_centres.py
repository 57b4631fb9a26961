"""A whole `analyse` with fixed centres, and with ten times the centres and patients: python -m benchmarks.fixed_centres

Time is the process's own on the CPU, so set OPENBLAS_NUM_THREADS=1. Memory is the peak that Python allocates.
The aim is that neither grows more than 15 times.
"""

import time
import tracemalloc

import numpy as np
import pandas as pd

import ixtrial

OPTIONS = {"continuous": {}, "binary": {"family": "binary"}, "repeated": {"visit": "visit"}}
# The kind of outcome, and the smaller trial's centres, patients and therapists.
TRIALS = [
    ("continuous", 20, 300, 40),
    ("continuous", 15, 6_000, 60),
    ("binary", 20, 2_000, 40),
    ("binary", 15, 6_000, 60),
    ("repeated", 20, 300, 40),
    ("repeated", 15, 1_500, 60),
]


def trial(kind, centres, patients, therapists):
    """Each therapist works in one centre and gives both arms. A tenth of the outcomes are missing."""
    generator, patient = np.random.default_rng(1), np.arange(patients)
    therapist, arm = patient // 2 % therapists, patient % 2
    baseline = generator.normal(size=patients)
    mean = 0.3 * arm + 0.5 * baseline + 0.3 * generator.normal(size=centres)[therapist % centres]
    mean += 0.4 * generator.normal(size=therapists)[therapist]
    mean += 0.3 * generator.normal(size=(therapists, 2))[therapist, arm]
    rows = pd.DataFrame({"arm": np.where(arm, "CBT", "Usual"), "therapist": therapist, "centre": therapist % centres})
    rows = rows.assign(base=baseline, score=mean + generator.logistic(size=patients))
    if kind == "binary":
        rows["score"] = (rows["score"] > 0).astype(int)
    if kind == "repeated":
        rows = rows.assign(patient=patient).merge(pd.DataFrame({"visit": [1, 2, 3, 4]}), how="cross")
        rows["score"] += generator.normal(size=len(rows))
    return rows[generator.random(len(rows)) > 0.1]


def analysed(kind, data):
    return ixtrial.analyse(data, "score", baseline="base", fixed="centre", backend="pure", **OPTIONS[kind])


def cost(kind, data):
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 3:
        started = time.process_time()
        analysis = analysed(kind, data)
        seconds.append(time.process_time() - started)
    assert len(analysis.interactions), "the centres' interaction is part of the work"
    tracemalloc.start()
    analysed(kind, data)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return min(seconds), peak / 1e6


if __name__ == "__main__":
    for kind, *sizes in TRIALS:
        small, large = (cost(kind, trial(kind, *(times * size for size in sizes))) for times in (1, 10))
        print(
            f"{kind:10} {sizes[0]} centres, {sizes[1]:5,} patients: {small[0]:5.2f} s, {small[1]:3.0f} MB; ten times: "
            f"{large[0]:5.2f} s (x{large[0] / small[0]:.1f}), {large[1]:4.0f} MB (x{large[1] / small[1]:.1f})",
            flush=True,
        )
