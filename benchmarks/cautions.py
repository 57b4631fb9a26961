"""How often each caution fires on trials that the model suits: python -m benchmarks.cautions [--trials 1000]"""

import argparse
from collections import Counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.agreement import random_trial
from ixtrial.analysis.cautions import cautions
from ixtrial.analysis.prepare import prepare
from ixtrial.analysis.requests import analysis_requests
from ixtrial.engines.runner import pure_runner
from ixtrial.settings import Settings

# The code of each.
KINDS = {
    "few df": {"few-df"},
    "visits": {"rows-are-visits"},
    "events and totals": {"rows-are-tallies"},
    "not a measurement": {"looks-binary", "looks-ordinal", "looks-censored"},
    "one therapist": {"dominant-therapist"},
    "unequal spread": {"unequal-spread"},
    "blank therapists": {"many-without-therapist"},
    "a person read as nobody": {"person-read-as-nobody"},
    "stand-ins read as people": {"stand-ins-read-as-people"},
    "a baseline among the visits": {"baseline-as-outcome"},
    "a small arm's variance": {"small-arm"},
}


def dressed(data: pd.DataFrame, number: int) -> pd.DataFrame:
    """With a whole-number score, and the other columns of a real file that could pass for identifiers or totals."""
    rng, rows = np.random.RandomState(number), len(data)
    score = (2 * data["y"] - 8).round().clip(lower=0)
    return data.assign(
        y=score,
        pin=rng.permutation(rows) + 1001,
        age=rng.randint(30, 80, rows),
        weight=rng.normal(75, 12, rows).round(1),
        before=(score + rng.normal(4, 4, rows)).round().clip(lower=0),
        sessions=np.where(data["I"] == 1, 0, rng.randint(1, 21, rows)),
        year=rng.randint(2019, 2023, rows),
        cell=data["I"].astype(str) + ":" + data["T"].astype(str),
    )


def fired(data: pd.DataFrame, covariates: list[str]) -> list[str]:
    prepared = prepare(data, Settings.of(covariates=covariates))
    findings = [*prepared.findings, *cautions(prepared, pure_runner(prepared.trial.rows), analysis_requests(prepared))]
    return [kind for kind, codes in KINDS.items() if any(finding.code in codes for finding in findings)]


def run(number: int) -> tuple[list[str], list[str], bool]:
    data, covariates, _ = random_trial(number)
    has_five_of_each = all(data[name].nunique() >= 5 for name in "TBC" if name in data)
    return fired(data, covariates), fired(dressed(data, number), covariates), has_five_of_each


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    results = Parallel(options.jobs)(delayed(run)(number) for number in range(options.trials))
    counts = {
        "As they are": Counter(kind for plain, _, _ in results for kind in plain),
        "Dressed": Counter(kind for _, with_more, _ in results for kind in with_more),
    }
    print(pd.DataFrame({name: [count[kind] for kind in KINDS] for name, count in counts.items()}, list(KINDS)))
    larger = ["few df" in plain for plain, _, has_five_of_each in results if has_five_of_each]
    print(f"Few df in {sum(larger)} of the {len(larger)} with five or more therapists, and batches and centres if any.")


if __name__ == "__main__":
    main()
