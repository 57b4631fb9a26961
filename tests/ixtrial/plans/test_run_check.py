"""`--check` must unblind nobody. Each trial here has an effect a thousand times its noise."""

import docx
import numpy as np
import pandas as pd
import pytest

import ixtrial
from ixtrial.plans.plan_file import read_plan
from ixtrial.plans.shuffle import BANNER, shuffled
from ixtrial.plans.task import make_tasks

PATIENTS, EFFECT = 600, 1000
# Two unrelated columns of this length correlate by more than this less than once in 10^9.
CHANCE = 0.26


def patients():
    """Sorted by arm. Only the treated drop out, and `sessions` gives the arm away."""
    rng, number = np.random.RandomState(1), np.arange(PATIENTS)
    treated = number >= PATIENTS // 2
    data = pd.DataFrame({"patient": number + 1, "arm": np.where(treated, "A", "B"), "therapist": number % 10})
    for name in ("y_3", "y_6", "other"):
        data[name] = EFFECT * treated + rng.normal(size=PATIENTS)
    data["y_6"] = data["y_6"].mask(treated & (number % 4 > 0))
    data["total"] = np.where(treated, 100 + number, 1)
    return data.assign(events=data["total"] - 1, sessions=8 * treated, remitted=np.where(treated, "yes", "no"))


def long(as_redcap=False):
    data = pd.wide_to_long(patients(), "y", "patient", "month", sep="_").dropna().sort_index().reset_index()
    for name in ("arm", "therapist", "sessions", "remitted") if as_redcap else ():
        data[name] = data[name].where(data["month"] == 3)
    return data


def plan(folder, *analyses):
    text = "".join(f'[[analysis]]\nname = "{at}"\n{keys}\n' for at, keys in enumerate(analyses))
    (folder / "plan.toml").write_text(f'{text}[report]\ncharacteristics = ["remitted"]')
    return folder / "plan.toml"


def shuffled_cells(path, data):
    plan_file, problems = read_plan(path)
    return shuffled(make_tasks(plan_file, data, problems), plan_file.characteristics)[0].source.sheet.cells


def assert_unrelated(*columns):
    correlations = np.corrcoef([np.asarray(column, float) for column in columns])
    assert np.abs(correlations[np.triu_indices(len(columns), 1)]).max() < CHANCE


def test_a_patients_outcomes_move_together_and_nothing_else_follows_them(tmp_path):
    data = patients()
    analyses = 'visits = ["y_3", "y_6"]', 'outcome = "other"\ncovariates = ["y_3", "sessions"]'
    path = plan(tmp_path, *analyses, 'outcome = "events"\ntrials = "total"')
    cells = shuffled_cells(path, data).reset_index(drop=True)
    design, outcomes = ["patient", "arm", "therapist"], ["y_3", "y_6", "other", "events", "total"]
    assert cells[design].to_numpy().tolist() == data[design].to_numpy().tolist()
    np.testing.assert_array_equal(*(table[outcomes].sort_values("other") for table in (cells, data)))
    assert_unrelated(cells["arm"] == "A", cells["other"], cells["sessions"], cells["remitted"] == "yes")
    assert_unrelated(cells["arm"] == "A", cells["y_6"].isna())
    assert list(cells["other"]) != list(shuffled_cells(path, data)["other"])


@pytest.mark.parametrize("as_redcap", [False, True])
@pytest.mark.parametrize("visits", ['visit = "month"', "where = {month = 6}"])
def test_a_series_moves_whole_with_the_rows_that_it_lacks(tmp_path, as_redcap, visits):
    data = long(as_redcap)
    cells = shuffled_cells(plan(tmp_path, f'outcome = "y"\ncovariates = "sessions"\n{visits}'), data)
    after, before = (table.groupby("patient") for table in (cells, data))
    assert sorted(after["y"].agg(tuple)) == sorted(before["y"].agg(tuple))
    first = after.first()
    assert list(first["arm"]) == list(before["arm"].first())
    assert_unrelated(first["arm"] == "A", first["y"], first["sessions"], first["remitted"] == "yes")
    assert_unrelated(first["arm"] == "A", after.size())


def test_an_outcome_that_is_also_an_arm_cannot_be_checked(tmp_path):
    path = plan(tmp_path, 'outcome = "remitted"', 'outcome = "other"\nintervention = "remitted"')
    with pytest.raises(ixtrial.InputError, match="neither shuffled nor left"):
        ixtrial.run(path, patients(), check=True)


def test_the_output_hides_the_effect_and_says_that_it_is_a_check(tmp_path):
    path = plan(tmp_path, 'outcome = "y"\nwhere = {month = 3}', 'outcome = "y"\nwhere = {month = 6}')
    real, check = (ixtrial.run(path, long(), check=check, backend="pure") for check in (False, True))
    assert real.tables["results"]["estimate"].min() > 0.99 * EFFECT
    assert check.tables["results"]["estimate"].abs().max() < 0.35 * EFFECT
    gaps = [abs(np.diff(result.tables["flow"]["followed_up"][3:5])[0]) for result in (real, check)]
    assert gaps[1] < 80 < 200 < gaps[0]
    assert check.tables["baseline"]["percent"].between(35, 65).all()
    assert check.to_dict()["data"] == real.to_dict()["data"]

    folder = check.save(tmp_path / "out")
    texts = [repr(check), check.to_markdown(), check._repr_html_()]
    texts += [(folder / name).read_text(encoding="utf-8") for name in ("report.html", "run.json")]
    texts += [(table.parent / "OUTCOMES-SHUFFLED.txt").read_text() for table in folder.rglob("*.csv")]
    texts.append(docx.Document(folder / "report.docx").sections[0].header.paragraphs[0].text)
    assert all(BANNER in " ".join(text.replace("&#39;", "'").split()) for text in texts)
    assert "CHECK" not in repr(real)


@pytest.mark.representative
@pytest.mark.live_r
def test_the_verifications_data_are_shuffled_too(tmp_path):
    check = ixtrial.run(plan(tmp_path, 'outcome = "other"\ntherapist = false'), patients(), check=True, verify=True)
    evidence = check.save(tmp_path / "out") / "analyses" / "01-0" / "verification"
    rows = pd.read_csv(evidence / "data.csv")
    assert_unrelated(rows["arm"] == "A", rows["other"])
    assert_unrelated(rows.index, rows["other"])
    assert "CHECK ONLY" in (evidence / "report.html").read_text(encoding="utf-8")
    assert "shuffled" in repr(ixtrial.recheck(tmp_path / "out", patients()))
