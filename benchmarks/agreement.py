"""Run `verify` on random trials: python -m benchmarks.agreement [--shapes | --visits | --events | --further]

They are the paper's designs or, with --shapes, the other shapes of trial, or with --visits, trials of any shape with
repeated visits. For those two kinds nlme is a further witness. With --events the outcome is binary or a count.
With --further the model is a random formula, and the tables that follow a fit are compared too.
"""

import argparse
from collections import Counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ixtrial
from ixtrial.analysis.prepare import prepare
from ixtrial.settings import STRUCTURES, Settings
from tests.cross_validation.witness import beside_nlme, can_fit, effects
from tests.trials import partially_nested, random_terms, trial, with_events, with_visits

SHAPES = "one treated arm", "two crossed", "two nested", "unequal variances", "no therapists", "fixed"
VISIT_SHAPES = "crossed", "nested", "partially nested", "no therapists"
EVENT_SHAPES = "crossed", "nested", "partially nested", "no therapists", "fixed"
# nlme holds crossed effects in one dense block, and takes minutes for many more.
MOST_EFFECTS_FOR_NLME = 80


def random_trial(number: int) -> tuple[pd.DataFrame, list[str], str]:
    rng = np.random.RandomState(number)
    design, interventions = str(rng.choice([*"abc"], p=[0.4, 0.4, 0.2])), int(rng.choice([2, 2, 3, 4]))
    lowest, highest = {
        "a": ((3, 2, 1, 1), (24, 12, 1, 1)),
        "b": ((3, 1, 2, 1), (16, 3, 6, 1)),
        "c": ((2, 1, 2, 2), (5, 2, 4, 5)),
    }[design]
    sizes = tuple(rng.randint(lowest, np.add(highest, 1)).tolist())
    variances = {term: float(rng.choice([0, 0.05, 0.3, 1])) for term in random_terms(design)}
    dropout = float(rng.choice([0, 0, 0.1, 0.25]))
    data = trial(design, interventions, number, sizes, dropout, variances)
    covariates = ["baseline", "sex"] if rng.uniform() < 0.3 else []
    data["baseline"], data["sex"] = rng.normal(20, 5, len(data)), rng.choice(["female", "male"], len(data))
    data["y"] += 0.1 * data["baseline"] * bool(covariates)
    return data, covariates, f"({design}) {interventions} interventions, sizes {sizes}, {len(data)} patients"


def random_shape(number: int) -> tuple[pd.DataFrame, dict, str]:
    rng, shape = np.random.RandomState(number), SHAPES[number % len(SHAPES)]
    designs = {"no therapists": [0, 0.2, 0.8], "fixed": [0, 0.5, 0.5]}.get(shape, [0.55, 0.25, 0.2])
    design = str(rng.choice([*"abc"], p=designs))
    lowest, highest = {
        "a": ((4, 3, 1, 1), (20, 12, 1, 1)),
        "b": ((4, 2, 2, 1), (10, 3, 5, 1)),
        "c": ((2, 2, 2, 2), (4, 3, 3, 6)),
    }[design]
    sizes = tuple(rng.randint(lowest, np.add(highest, 1)).tolist())
    variances = {term: float(rng.choice([0, 0.05, 0.3, 1])) for term in random_terms(design)}
    dropout, options = float(rng.choice([0, 0.1, 0.25])), {}
    if shape in SHAPES[:3]:
        treated = 1 if shape == "one treated arm" else 2
        sds = rng.choice([0.3, 1, 1, 2], treated + 1).tolist()
        data = partially_nested(design, treated, number, sizes, dropout, variances, shape == "two nested", sds)
    else:
        data = trial(design, int(rng.choice([2, 2, 3])), number, sizes, dropout, variances)
    if shape == "unequal variances":
        data["y"] += rng.choice([0, 0, 1, 3], 4)[data["I"]] * rng.normal(size=len(data))
        options["unequal_variances"] = True
    if shape == "no therapists":
        options |= {"therapist": False, "unequal_variances": bool(rng.uniform() < 0.25)}
    if design == "c" and rng.uniform() < 0.5:
        options["batch"] = False
    blocks = [role for role, column in (("centre", "C"), ("batch", "B")) if column in data and role not in options]
    options["fixed"] = [role for role in blocks if rng.uniform() < 0.35] or (blocks[:1] if shape == "fixed" else [])
    options["ddf"] = "kenward-roger" if rng.uniform() < 0.3 else "satterthwaite"
    if rng.uniform() < 0.3:
        data["baseline"], options["covariates"] = rng.normal(20, 5, len(data)), ["baseline"]
        data["y"] += 0.1 * data["baseline"]
    return data, options, f"{shape}, ({design}), sizes {sizes}, {len(data)} patients, {options}"


def random_visits(number: int) -> tuple[pd.DataFrame, dict, str]:
    rng, shape = np.random.RandomState(number), VISIT_SHAPES[number % len(VISIT_SHAPES)]
    design = "c" if shape == "no therapists" else str(rng.choice([*"abc"], p=[0.7, 0.1, 0.2]))
    lowest, highest = {
        "a": ((5, 3, 1, 1), (16, 8, 1, 1)),
        "b": ((4, 2, 2, 1), (8, 3, 3, 1)),
        "c": ((2, 3, 1, 3), (4, 5, 1, 6)),
    }[design]
    sizes = tuple(rng.randint(lowest, np.add(highest, 1)).tolist())
    variances = {term: float(rng.choice([0, 0.05, 0.3, 1])) for term in random_terms(design)}
    options = {"visit": "visit", "covariance": str(rng.choice(["us", *STRUCTURES]))}
    if shape == "partially nested":
        data = partially_nested(design, int(rng.choice([1, 1, 2])), number, sizes, 0.1, variances)
    else:
        data = trial(design, int(rng.choice([2, 2, 3])), number, sizes, 0.1, variances)
        options["unequal_variances"] = bool(rng.uniform() < 0.2)
    if shape == "nested":
        data["T"] += 1000 * data["I"]
    visits, missed = range(1, rng.randint(2, 6) + 1), float(rng.choice([0, 0.1, 0.3]))
    data = with_visits(data, visits, number, missed, passing=float(rng.choice([0, 0.05, 0.3])))
    if shape == "no therapists":
        options["therapist"] = False
    if design == "c":
        options |= {"batch": False, "fixed": ["centre"] if rng.uniform() < 0.4 else []}
    if rng.uniform() < 0.5:
        options["baseline"] = "baseline"
    options["ddf"] = str(rng.choice(["satterthwaite", "kenward-roger", "kenward-roger-sas"], p=[0.6, 0.2, 0.2]))
    return data, options, f"{shape}, ({design}), sizes {sizes}, {len(visits)} visits, {len(data)} rows, {options}"


def random_events(number: int) -> tuple[pd.DataFrame, dict, str]:
    rng, shape = np.random.RandomState(number), EVENT_SHAPES[number % len(EVENT_SHAPES)]
    design = str(rng.choice([*"abc"], p=[0, 0.3, 0.7] if shape in EVENT_SHAPES[-2:] else [0.6, 0.25, 0.15]))
    lowest, highest = {
        "a": ((4, 3, 1, 1), (20, 20, 1, 1)),
        "b": ((4, 1, 2, 1), (10, 5, 5, 1)),
        "c": ((2, 2, 2, 2), (4, 4, 3, 6)),
    }[design]
    sizes = tuple(rng.randint(lowest, np.add(highest, 1)).tolist())
    variances = {term: float(rng.choice([0, 0.05, 0.3, 1])) for term in random_terms(design)}
    dropout, options = float(rng.choice([0, 0.1, 0.25])), {}
    if shape == "partially nested":
        data = partially_nested(design, int(rng.choice([1, 1, 2])), number, sizes, dropout, variances, sds=[1, 1, 1])
    else:
        data = trial(design, int(rng.choice([2, 2, 3])), number, sizes, dropout, variances)
    if shape == "nested":
        data["T"] += 1000 * data["I"]
    if shape == "no therapists":
        options["therapist"] = False
    if design == "c" and rng.uniform() < 0.6:
        data = data.drop(columns="B")
    blocks = [role for role, column in (("centre", "C"), ("batch", "B")) if column in data]
    options["fixed"] = [role for role in blocks if rng.uniform() < 0.25] or (blocks[:1] if shape == "fixed" else [])
    kind = str(rng.choice(["binary", "count", "tallies", "days"], p=[0.55, 0.25, 0.1, 0.1]))
    if kind != "tallies" and rng.uniform() < 0.35:
        data["baseline"], options["covariates"] = rng.normal(20, 5, len(data)) + data["y"], ["baseline"]
    mean = float(rng.choice([0.3, 2, 20] if kind == "count" else [0.1, 0.3, 0.5]))
    data = with_events(data, kind, mean, number, spread=0.8, dispersion=float(rng.choice([0, 0, 0.6])))
    options |= {"count": {"exposure": "time"}, "binary": {}}.get(kind, {"trials": "n"})
    return data, options, f"{shape}, ({design}), sizes {sizes}, {kind} with mean {mean}, {len(data)} rows, {options}"


def random_further(number: int) -> tuple[pd.DataFrame, dict, str]:
    rng = np.random.RandomState(number)
    sizes, variances = (
        (rng.randint(5, 16), rng.randint(3, 9), 1, 1),
        dict(zip(("T", "I:T"), rng.choice([0, 0.1, 1], 2), strict=True)),
    )
    data = trial("a", int(rng.choice([2, 3, 4])), number, sizes, float(rng.choice([0, 0.2])), variances)
    data["x"] = rng.uniform(1, 9, len(data))
    data["y"] += (data["x"] - 5) * rng.normal(0.2, rng.choice([0, 0.3]), data["T"].max() + 1)[data["T"]]
    curve = rng.choice(["scale(x)", "poly(x, 2)", "ns(x, 3)", "log(x, 2)", "I(x - mean(x))"])
    random = rng.choice(["(1|T)", "(1|T) + (1|I:T)", "(x|T)", "(scale(x)||T)"])
    options = {"categorical": "I", "adjust": str(rng.choice(["tukey", "dunnett", "bonferroni"]))}
    if is_binary := rng.uniform() < 0.25:
        options["family"] = "binary"
    outcome, predict = ("I(y > median(y))", "predict(random=False)") if is_binary else ("y", "predict")
    options["formula"] = f"{outcome} ~ I {rng.choice([*'+*'])} {curve} + {random}"
    options["also"] = ["confint", "icc", "r2", "coef", predict, "trends(I, x, by=x, at={x: [3, 7]})", "refit(2)"]
    return data, options, f"{options['formula']}, sizes {sizes}, {len(data)} rows, {options['adjust']}"


GENERATORS = {"shapes": random_shape, "visits": random_visits, "events": random_events, "further": random_further}


def run(number: int, kind: str) -> dict:
    if kind in GENERATORS:
        data, options, description = GENERATORS[kind](number)
    else:
        data, covariates, description = random_trial(number)
        options = {"covariates": covariates}
    try:
        check = ixtrial.verify(data, **options)
    except ValueError as error:
        return {"number": number, "description": description, "verdict": "refused", "findings": [str(error)]}
    rows, prepared = check.table, prepare(data, Settings.of(**options)) if kind in ("shapes", "visits") else None
    suits_nlme = prepared and can_fit(prepared) and effects(prepared) <= MOST_EFFECTS_FOR_NLME
    test = rows.query("table == 'anova' and term == 'I'").set_index("quantity")
    # Separation leaves no test.
    test = test[["paper_call", "reference"]].reindex(["den_df", "p_value"]).replace(np.inf, 1e9)
    return {
        "number": number,
        "description": description,
        "verdict": check.verdict,
        "findings": check.findings,
        "nlme": beside_nlme(prepared) if suits_nlme else None,
        "failed": rows[rows["status"] != "agree"],
        "largest": rows.assign(
            absolute=rows["difference"].abs(), used=rows["difference"].abs() / rows["tolerance"].replace(0, np.nan)
        )
        .replace({"quantity": {r"\[.*": ""}}, regex=True)
        .groupby(["table", "quantity"])[["absolute", "used"]]
        .max(),
        "stopped short": any("stopped short: with R's default optimiser" in finding for finding in check.findings),
        "df error": abs(test.loc["den_df", "paper_call"] / test.loc["den_df", "reference"] - 1),
        "changed": (test.loc["p_value", "paper_call"] < 0.05) != (test.loc["p_value", "reference"] < 0.05),
    }


def print_witness(witnessed: dict) -> None:
    table = pd.DataFrame(witnessed.values(), list(witnessed))
    same = table[table["criterion"].abs() <= 1e-6]
    print(
        f"nlme fitted {len(table)}. Its criterion was within 1e-6 of pure's in {len(same)}, and there the estimates "
        f"differed by at most {same['estimates'].max():.2g} SE and the SEs by {same['std_errors'].max():.2g}. It was "
        f"lower in {(table['criterion'] < -1e-6).sum()}, and over 1e-3 higher in {(table['criterion'] > 1e-3).sum()}."
    )
    unexplained = {number: differences for number, differences in witnessed.items() if not differences.are_explained}
    print(f"Differences that its stopping short does not explain: {unexplained or 'none'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for kind in GENERATORS:
        parser.add_argument(f"--{kind}", dest="kind", action="store_const", const=kind, default="paper")
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--only", type=int, nargs="+", help="run just these trials, by number")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    numbers = options.only or range(options.trials)
    results = Parallel(options.jobs)(delayed(run)(number, options.kind) for number in numbers)

    print(dict(Counter(result["verdict"] for result in results)))
    fitted = [result for result in results if result["verdict"] != "refused"]
    errors = np.array([result["df error"] for result in fitted])
    if options.kind != "events":
        print(
            f"The paper's call stopped short in {sum(result['stopped short'] for result in fitted)}. The "
            f"intervention's df were off by over 1% in {(errors > 0.01).sum()} and over 10% in {(errors > 0.1).sum()} "
            f"(at most {errors.max():.0%})."
        )
    print(f"R's default call changed the conclusion at 5% in {sum(result['changed'] for result in fitted)}.")
    if witnessed := {result["number"]: result["nlme"] for result in fitted if result["nlme"]}:
        print_witness(witnessed)
    if agreed := [result["largest"] for result in results if result["verdict"] == "agree"]:
        print("\nLargest differences in the trials that agree, and the share of the tolerance used:")
        print(pd.concat(agreed).groupby(["table", "quantity"]).max().to_string(float_format="{:.2g}".format))
    for result in results:
        if result["verdict"] != "agree":
            print(
                f"\nTrial {result['number']}: {result['verdict']}. {result['description']}",
                *result["findings"],
                sep="\n",
            )
        if len(result.get("failed", ())):
            print(f"{len(result['failed'])} outside\n{result['failed'].head(6).to_string(index=False)}")


if __name__ == "__main__":
    main()
