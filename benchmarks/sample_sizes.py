"""Whether the sizes that `power` returns deliver their power: python -m benchmarks.sample_sizes"""

import time

import numpy as np

import ixtrial
from tests.ixtrial.sample_size.sample_sizes import QUICK, SLOW, checked

if __name__ == "__main__":
    print("| Designs | Runs | Simulated | Power less target: least | One step smaller: most | Seconds: median, most |")
    print("|--:|--:|--:|--:|--:|--:|")
    for questions, runs in ((QUICK, 10_000), (SLOW, 2_500)):
        gaps, smaller_gaps, seconds, simulated = [], [], [], 0
        for trial, asked in questions:
            started = time.perf_counter()
            ixtrial.power(**trial, **asked)
            seconds.append(time.perf_counter() - started)
            answer, ((power, _), *smaller) = checked(trial, asked, runs)
            gaps.append(power - asked["target"])
            smaller_gaps += [power - asked["target"] for power, _ in smaller]
            simulated += answer.mcse is not None
        print(
            f"| {len(questions)} | {runs:,} | {simulated} | {min(gaps):+.3f} | {max(smaller_gaps):+.3f} "
            f"| {np.median(seconds):.1f}, {max(seconds):.1f} |",
            flush=True,
        )
