"""`--check` must unblind nobody: trials that differ in their effect, and in all that follows from it, look the same."""

import re

import docx
import numpy as np
import pandas as pd
import pytest

import ixtrial
from ixtrial.plans import contents
from ixtrial.plans.blind import stand_in
from ixtrial.plans.blind.stand_in import BANNER
from ixtrial.plans.plan_file import read_plan
from ixtrial.plans.task import make_tasks

PATIENTS = 120


def wide(effect, seed):
    """The seed decides the allocation and the noise. The file is sorted by outcome, and the treated drop out."""
    rng = np.random.default_rng(seed)
    therapist = rng.permutation(PATIENTS) % 12
    treated = therapist < 6
    data = pd.DataFrame(
        {"patient": np.arange(PATIENTS) + 1, "arm": np.where(treated, "A", "B"), "therapist": therapist}
    )
    for month in (0, 3, 6):
        data[f"y_{month}"] = (20 + effect * treated * (month > 0) + rng.normal(size=PATIENTS)).round(2)
        data[f"sessions_{month}"] = treated * rng.binomial(month * 3, 0.7, PATIENTS)
    better = data["y_6"] > 20.5
    data["remitted"] = np.where(better, "yes", "no")
    data["total"] = 10 + rng.poisson(1 + 20 * better)
    data["events"] = rng.binomial(data["total"], 0.2 + 0.5 * better)
    data["time"] = rng.uniform(1, 2, PATIENTS) + better
    data["unnamed"] = data["y_6"]
    data["y_6"] = data["y_6"].mask(rng.random(PATIENTS) < 0.1 + 0.4 * better)
    return data.sort_values("y_3")


def long(effect, seed):
    """Those who drop out have no row at month 6."""
    data = pd.wide_to_long(wide(effect, seed), ["y", "sessions"], "patient", "month", sep="_").dropna(subset="y")
    data["improved"] = np.where(data["y"] > 20.5, "yes", "no")
    return data.sort_index().reset_index()


def as_redcap(effect, seed):
    data = long(effect, seed)
    for name in ("arm", "therapist", "remitted"):
        data[name] = data[name].where(data["month"] == 0)
    return data


def tallies(effect, seed):
    return wide(effect, seed).groupby(["arm", "therapist"], as_index=False)[["events", "total"]].sum()


LONG_PLANS = [
    'outcome = "y"\nwhere = {month = 6}\ncovariates = "sessions"',
    'outcome = "y"\nvisit = "month"\nbaseline = 0\nsubgroup = "remitted"',
    'outcome = "y"\nwhere = {improved = "yes", month = 3}',
    'outcome = "improved"\nwhere = {month = 6, remitted = "no"}',
    'outcome = "y"',
]
TRIALS = {
    wide: [
        'visits = ["y_3", "y_6"]\nbaseline = "y_0"',
        'outcome = "y_6"\ncovariates = ["y_3", "sessions_6"]\nwhere = {remitted = "yes"}',
        'outcome = "events"\ntrials = "total"\ntherapist = false',
        'outcome = "events"\nexposure = "time"\ntherapist = false',
    ],
    long: LONG_PLANS,
    as_redcap: LONG_PLANS,
    tallies: ['outcome = "events"\ntrials = "total"\ntherapist = false'],
}


def plan(folder, *analyses, characteristics=()):
    text = "".join(f'[[analysis]]\nname = "{at}"\n{keys}\n' for at, keys in enumerate(analyses))
    (folder / "plan.toml").write_text(f"{text}[report]\ncharacteristics = {list(characteristics)}")
    return folder / "plan.toml"


def stand_in_for(path, data):
    plan_file, problems = read_plan(path)
    return stand_in.blinded(plan_file, make_tasks(plan_file, data, problems))[0].source


def saved(data, folder):
    data.to_csv(folder / "trial.csv", index=False)
    return folder / "trial.csv"


@pytest.fixture
def fixed_chance(monkeypatch):
    monkeypatch.setattr(stand_in, "_randomness", lambda: np.random.default_rng(0))
    monkeypatch.setattr(contents, "timestamp", lambda: "now")


@pytest.mark.usefixtures("fixed_chance")
@pytest.mark.parametrize("make", TRIALS)
@pytest.mark.parametrize("is_a_file", [False, True])
def test_the_stand_in_is_the_same_whatever_the_effect_and_whoever_had_which_arm(tmp_path, make, is_a_file):
    path, checksums = plan(tmp_path, *TRIALS[make]), set()
    for seed, effect in enumerate([0, 0, 0.5, -1, 4, -4]):
        data = make(effect, seed)
        checksums.add(stand_in_for(path, saved(data, tmp_path) if is_a_file else data).sha256)
    assert len(checksums) == 1


@pytest.mark.usefixtures("fixed_chance")
@pytest.mark.parametrize("make", [long, *(pytest.param(make, marks=pytest.mark.slow) for make in (wide, tallies))])
def test_all_that_a_check_prints_is_the_same_whatever_the_effect(tmp_path, make):
    path = plan(tmp_path, *TRIALS[make], characteristics=["total"])
    null, large = (
        ixtrial.run(path, saved(make(effect, seed), tmp_path), check=True, backend="pure")
        for seed, effect in enumerate([0, 4])
    )
    assert (repr(null), null.to_dict()) == (repr(large), large.to_dict())
    # The last plan of long data lacks a visit, and is refused as it will be in the real run.
    assert list(null.failures) == (["4"] if make is long else [])


@pytest.mark.slow
@pytest.mark.usefixtures("fixed_chance")
def test_every_file_is_the_same_whatever_the_effect_and_says_that_it_is_a_check(tmp_path):
    path, written = plan(tmp_path, LONG_PLANS[0], characteristics=["remitted"]), []
    for seed, effect in enumerate([0, 4]):
        check = ixtrial.run(path, saved(long(effect, seed), tmp_path), check=True, backend="pure")
        folder = check.save(tmp_path / "out", overwrite=True)
        # A Word file holds the time at which it was made.
        files = [each for each in folder.rglob("*.*") if each.suffix != ".docx"]
        word = docx.Document(folder / "report.docx")
        written.append({each: each.read_bytes() for each in files} | {"word": word.element.xml})
    assert written[0] == written[1]

    texts = [repr(check), check.to_markdown(), check._repr_html_(), word.sections[0].header.paragraphs[0].text]
    texts += [(folder / name).read_text(encoding="utf-8") for name in ("report.html", "run.json")]
    texts += [(table.parent / "OUTCOMES-SHUFFLED.txt").read_text() for table in folder.rglob("*.csv")]
    assert all(BANNER in " ".join(text.replace("&#39;", "'").split()) for text in texts)
    again = ixtrial.recheck(folder, tmp_path / "trial.csv")
    assert again.intact
    assert any("made-up data" in item for item in again.not_checked)


def test_the_stand_in_has_the_trials_design_and_is_new_each_time(tmp_path):
    data, path = as_redcap(4, 1), plan(tmp_path, *LONG_PLANS)
    cells = stand_in_for(path, data).sheet.cells
    assert cells.groupby("patient")["month"].agg(tuple).tolist() == [(0, 3, 6)] * PATIENTS
    made, real = (table.groupby("patient")[["arm", "therapist"]].first() for table in (cells, data))
    assert made.value_counts().to_dict() == real.value_counts().to_dict()
    assert set(cells.loc[cells["remitted"].notna(), "month"]) == {0}
    assert list(cells["y"]) != list(stand_in_for(path, data).sheet.cells["y"])


def test_a_check_points_out_the_codes_and_slips_that_the_real_run_will(tmp_path):
    data = wide(4, 1).reset_index(drop=True).assign(marker=["+", "-"] * 60, constant=1).astype({"y_0": object})
    data.loc[[3, 50], "y_3"], data.loc[7, "total"], data.loc[9, "y_0"] = -99, 999, "refused"
    analyses = 'outcome = "y_3"\ncovariates = "constant"', 'outcome = "y_0"'
    path = plan(tmp_path, *analyses, characteristics=["total", "marker"])
    real, check = (ixtrial.run(path, saved(data, tmp_path), check=check, backend="pure") for check in (False, True))
    for result in (real, check):
        said = " ".join(result.cautions)
        assert re.findall(r"--(?:not-)?missing.[-0-9]+", said) == ["--missing -99", "--missing 999", "--not-missing=-"]
        assert "'refused' is not a number" in result.failures["1"]
        assert any("constant has only one" in note for note in result.analyses["0"].notes)


def test_events_that_redcap_names_for_each_arm_are_not_given_to_one_patient_twice(tmp_path):
    data = long(0, 1)
    data["event"] = "month_" + data["month"].astype(str) + data["arm"].map({"A": "_arm_1", "B": "_arm_2"})
    path = plan(tmp_path, 'outcome = "y"\nwhere = {event = ["month_6_arm_1", "month_6_arm_2"]}')
    assert list(ixtrial.run(path, data, check=True, backend="pure").tables["results"]["patients"]) == [PATIENTS]


def test_a_baseline_that_is_both_a_column_and_a_visit_still_agrees_with_itself(tmp_path):
    data = long(0, 1)
    data["baseline"] = data.groupby("patient")["y"].transform("first")
    data["month"] = data["month"].astype(str).replace("0", "baseline")
    path = plan(tmp_path, 'outcome = "y"\nvisit = "month"\nbaseline = "baseline"')
    assert ixtrial.run(path, data, check=True, backend="pure").failures == {}


def test_a_refusal_of_the_plan_lists_no_measurements(tmp_path):
    with pytest.raises(ixtrial.InputError, match=r"Column 'y_3' has no value '0'\.$"):
        ixtrial.run(plan(tmp_path, 'outcome = "y_6"\nwhere = {y_3 = 0}'), wide(4, 1), check=True)


def test_an_outcome_that_is_also_an_arm_cannot_be_checked(tmp_path):
    path = plan(tmp_path, 'outcome = "remitted"', 'outcome = "y_3"\nintervention = "remitted"')
    with pytest.raises(ixtrial.InputError, match="neither made up nor kept"):
        ixtrial.run(path, wide(0, 1), check=True)


@pytest.mark.representative
@pytest.mark.live_r
def test_the_verifications_data_are_made_up_too(tmp_path):
    data = wide(1000, 1)
    check = ixtrial.run(plan(tmp_path, 'outcome = "y_3"\ntherapist = false'), data, check=True, verify=True)
    evidence = check.save(tmp_path / "out") / "analyses" / "01-0" / "verification"
    assert pd.read_csv(evidence / "data.csv")["y_3"].between(30, 70).all()
    assert "CHECK ONLY" in (evidence / "report.html").read_text(encoding="utf-8")
    assert "INTACT: the check, whose figures are not the trial's" in repr(ixtrial.recheck(tmp_path / "out", data))
