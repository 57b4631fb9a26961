"""Bias, Type I error and power as capacity, turnover and availability grow uneven: python -m benchmarks.service"""

from dataclasses import replace

import ixtrial
from ixtrial import Design

RUNS, DIFFERENCE = 4_000, 0.5
VARIANCES = {"T": 0.1, "I:T": 0.05, "I:B": 0.01, "Residual": 0.84}
EVEN = Design(2, 12, 2, 4)
NESTED = Design(2, 12, 4, 4, nested=True)
WAITING_LIST = Design(2, 12, 2, 4, untreated=["2"])


def with_caseloads(*caseloads: int) -> Design:
    return replace(EVEN, caseloads={str(at + 1): caseloads[at % len(caseloads)] for at in range(12)})


def with_turnover(leavers: int) -> Design:
    """So many therapists are replaced after the second batch."""
    first, last = ({str(at + 1): batch for at in range(start, start + leavers)} for start, batch in ((12, 3), (0, 2)))
    return Design(2, 12 + leavers, 2, 4, first_batch=first, last_batch=last)


AWAY = {"availability": 0.7, "filled": 0.8}
CASES = {
    "Even": (EVEN, {}),
    "Caseloads of 2, 4 and 6": (with_caseloads(2, 4, 6), {}),
    "Caseloads of 2, 2, 2 and 10": (with_caseloads(2, 2, 2, 10), {}),
    "Eleven of 2, and one of 26": (with_caseloads(*[2] * 11, 26), {}),
    "A third replaced halfway": (with_turnover(4), {}),
    "All replaced halfway": (with_turnover(12), {}),
    "Always available; 80% filled": (EVEN, {"filled": 0.8}),
    "Each available for 70%": (EVEN, AWAY),
    "Each available for 30%": (EVEN, AWAY | {"availability": 0.3}),
    "Half available for 10%": (EVEN, AWAY | {"availability": {str(at + 1): 0.1 for at in range(6)}}),
    "By prognosis": (EVEN, AWAY | {"method": 7}),
    "By prognosis, with a waiting list": (WAITING_LIST, AWAY | {"method": 7}),
    "At random, nested": (NESTED, AWAY),
    "By prognosis, nested": (NESTED, AWAY | {"method": 7}),
    "Steered, 2 patients a batch": (Design(2, 12, 1, 8), AWAY | {"method": 8}),
    "Steered, 4 patients a batch": (EVEN, AWAY | {"method": 8}),
    "Steered, 8 patients a batch": (Design(2, 12, 4, 2), AWAY | {"method": 8}),
}

if __name__ == "__main__":
    print("| Service | Bias | Its Monte Carlo SE | Type I error | Power | Var T | Failed |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, (design, options) in CASES.items():
        row = ixtrial.simulate(design, DIFFERENCE, VARIANCES, runs=RUNS, seed=1, **options).summary.iloc[0]
        print(
            f"| {name} | {2 * row['bias']:+.3f} | {2 * row['bias_mcse']:.3f} | {row['type1']:.3f} "
            f"| {1 - row['type2']:.2f} | {row['var_T']:.2f} | {row['failed']} |",
            flush=True,
        )
