"""Remake the example trials: python examples/make_data.py [folder]"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import ixtrial

HERE = Path(__file__).parent
ARMS = ["CBT", "Counselling"]


def scores(trial):
    """As a questionnaire's: to one decimal place, about a mean of 20."""
    trial["score"] = (20 + trial.pop("outcome")).round(1)
    return trial.rename(columns={"intervention": "arm"}).rename(lambda row: row + 1).rename_axis("patient")


def waiting_list():
    """Three sites, therapists with uneven caseloads in one arm and none in the other, and a row for each month."""
    rng = np.random.RandomState(1)
    sites = np.repeat(["East", "North", "West"], 4)
    therapist = np.repeat(np.arange(12), rng.randint(3, 14, 12))
    treated = pd.DataFrame({"site": sites[therapist], "arm": "CBT", "therapist": [f"T{at + 1:02}" for at in therapist]})
    patients = pd.concat([treated, treated.assign(arm="Waiting list", therapist="")], ignore_index=True)
    patients = patients.assign(baseline=rng.normal(24, 4, len(patients)).round()).rename(lambda row: row + 1)
    effects = np.concatenate([rng.normal(-3, 1.5, 12)[therapist], np.zeros(len(therapist))])
    spread, visits = np.where(patients["arm"] == "CBT", 3, 4.5), []
    for month in (3, 6):
        score = 6 + 0.6 * patients["baseline"] + effects * month / 6 + rng.normal(0, spread)
        visits.append(patients.assign(month=month, score=score.round(1).mask(rng.uniform(size=len(score)) < 0.06)))
    return pd.concat(visits).rename_axis("patient").sort_values(["patient", "month"])


def events():
    """Whether each patient recovered, and their visits to a doctor in the months for which they were followed."""
    trial = ixtrial.simulate_trial(ixtrial.Design(ARMS, 14, 12), 0.7, {"T": 0.4, "I:T": 0.2}, seed=1, risk=0.35)
    rng = np.random.RandomState(1)
    months = rng.randint(6, 13, len(trial))
    rates = np.where(trial["intervention"] == "CBT", 0.3, 0.4) * rng.gamma(2, 1 / 2, len(trial))
    trial = trial.assign(recovered=trial.pop("outcome"), consultations=rng.poisson(rates * months), months=months)
    return trial.rename(columns={"intervention": "arm"}).rename(lambda row: row + 1).rename_axis("patient")


def whole_trial():
    """Five sites, a row for each of three months, a second outcome, and patients who left or missed sessions."""
    rng = np.random.RandomState(1)
    therapist = np.repeat(np.arange(15), 2 * rng.randint(5, 10, 15))
    count = len(therapist)
    is_cbt = np.arange(count) % 2 == 0
    patients = pd.DataFrame(
        {
            "site": np.array(["Central", "East", "North", "South", "West"])[therapist // 3],
            "arm": np.where(is_cbt, *ARMS),
            "therapist": [f"T{at + 1:02}" for at in therapist],
            "age": rng.randint(18, 70, count),
            "sex": rng.choice(["female", "male"], count, p=[0.6, 0.4]),
            "baseline": rng.normal(24, 4, count).round(),
            "per_protocol": rng.choice(["yes", "no"], count, p=[0.8, 0.2]),
        }
    ).rename(lambda row: row + 1)
    effects = rng.normal(0, 1.5, 15)[therapist] + is_cbt * rng.normal(-2.5, 1.5, 15)[therapist]
    level, last_seen = 3 + 0.6 * patients["baseline"] + rng.normal(0, 3, count), rng.geometric(0.02, count)
    visits = []
    for month in (3, 6, 12):
        score = (level + effects * month / 12 + rng.normal(0, 2.5, count)).round(1).mask(last_seen < month)
        recovered = score.lt(14).map({True: "yes", False: "no"}).mask(score.isna())
        visits.append(patients.assign(month=month, score=score, recovered=recovered))
    return pd.concat(visits).rename_axis("patient").sort_values(["patient", "month"])


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else HERE
    variances = {"T": 3, "B": 3, "T:B": 1.5, "I:T": 2, "I:B": 1, "I:T:B": 1.5, "Residual": 9}
    blocked = ixtrial.simulate_trial(ixtrial.Design(ARMS, 12, 2, batches=6), -2.5, variances, seed=1)
    scores(blocked).to_csv(folder / "blocked.csv")

    design = ixtrial.Design([*ARMS, "Usual care"], therapists=10, replicates=6)
    three_arms = scores(ixtrial.simulate_trial(design, -3, {"T": 3, "I:T": 3, "Residual": 9}, seed=1, dropout=0.1))
    three_arms["baseline"] = np.random.default_rng(1).normal(24, 4, len(three_arms)).round()
    three_arms["score"] = (three_arms["score"] + 0.5 * (three_arms["baseline"] - 24)).round(1)
    three_arms.to_csv(folder / "three-arms.csv")

    variances = {"T": 2, "I:T": 1.5, "T:visit": 0.5, "I:T:visit": 0.5, "Residual": 16}
    course = {"visits": [3, 6, 12], "correlation": 0.6, "baseline": 0.6, "dropout": 0.25}
    visits = ixtrial.simulate_trial(ixtrial.Design(ARMS, 12, 8), [-1, -2, -2.5], variances, seed=1, **course)
    visits = visits.assign(baseline=(24 + visits["baseline"]).round(), score=(20 + visits.pop("outcome")).round(1))
    visits.rename(columns={"intervention": "arm", "visit": "month"}).to_csv(folder / "visits.csv", index=False)

    waiting_list().to_csv(folder / "waiting-list.csv")

    events().to_csv(folder / "events.csv")

    whole_trial().to_csv(folder / "whole-trial.csv")
