"""`where`: one visit, or one population."""

import json

import numpy as np
import pandas as pd
import pytest

import ixtrial
from tests.command import ixtrial_command
from tests.trials import partially_nested, shared, trial

FOLLOW_UP = {"event": "month_6"}


def analyse(data, **options):
    return ixtrial.analyse(data, backend="pure", **options)


def assert_same(result, expected):
    pd.testing.assert_frame_equal(result.pairwise, expected.pairwise)


def numbered(data):
    return data.assign(record_id=data.index + 1, age=(data.index * 7) % 41 + 20.0)


def as_redcap(data):
    """The allocation and the covariates stand on the first row alone."""
    baseline = data.assign(event="baseline", y=data["y"].to_numpy()[::-1])
    rows = pd.concat([baseline, data[["record_id", "y"]].assign(event="month_6")])
    return rows.sort_values(["record_id", "event"], ignore_index=True)


def test_a_redcap_export():
    path = shared("faults/redcap-events.csv")
    with pytest.raises(ixtrial.InputError, match=r"--where redcap_event_name=VALUE.*'month_6_arm_1'"):
        analyse(path)
    run = ixtrial_command(
        "analyse", path, "--where", "redcap_event_name=month_6_arm_1", "--backend=pure", "--format=json"
    )
    (row,) = json.loads(run.stdout)["pairwise"]
    assert [row["estimate"], row["std_error"]] == pytest.approx([-2.284028, 0.661488], abs=1e-6)
    assert row["df"] == pytest.approx(7.138, abs=1e-3)


@pytest.mark.parametrize("blank", ["", "NA"])
@pytest.mark.parametrize("data", [trial("c"), partially_nested("b")], ids=["crossed", "partially nested"])
def test_the_allocation_and_covariates_are_filled_in(tmp_path, data, blank):
    data = numbered(data)
    as_redcap(data).to_csv(tmp_path / "export.csv", index=False, na_rep=blank)
    for source in (as_redcap(data), tmp_path / "export.csv"):
        assert_same(analyse(source, where=FOLLOW_UP, covariates="age"), analyse(data, covariates="age"))


@pytest.mark.parametrize("name", ["record_id", "pin"])
@pytest.mark.parametrize("end", [None, -1])
def test_without_where_the_baseline_scores_are_never_analysed(name, end):
    rows = as_redcap(numbered(trial("a"))).rename(columns={"record_id": name})[:end]
    with pytest.raises(ixtrial.InputError, match=f"same {name}.*--where event=VALUE"):
        analyse(rows)


def test_an_outcome_is_never_filled_in_and_the_two_counts_are_apart():
    data = numbered(trial("a"))
    rows = as_redcap(data.assign(y=data["y"].mask(data.index < 3))).drop([9, 11])
    result = analyse(rows, where=FOLLOW_UP)
    assert_same(result, analyse(data.drop([0, 1, 2, 4, 5])))
    assert list(result.left_out["row"]) == [2, 4, 6]
    assert (result.to_dict()["rows_set_aside"], result.to_dict()["rows_used"]) == (64, 59)
    assert "set aside the other 64. Of the 64 patients, 2 had no such row." in result.notes[0]


def test_a_population_flag_on_the_baseline_row():
    data = numbered(trial("b")).assign(per_protocol=lambda d: (d.index % 9 > 0) * 1)
    result = analyse(as_redcap(data), where=FOLLOW_UP | {"per_protocol": 1, "B": [1, 2, 3]})
    assert_same(result, analyse(data.query("per_protocol == 1 and B < 4")))
    withdrawn = as_redcap(data.assign(withdrawn=np.where(data["per_protocol"], None, "Y")))
    assert_same(analyse(withdrawn, where=FOLLOW_UP | {"withdrawn": None}), analyse(data.query("per_protocol == 1")))


def test_a_flag_that_belongs_to_the_visit_is_not_filled_in():
    data = numbered(trial("a"))
    later = data.assign(event="month_6", usable=np.where(data.index % 9, "Y", None))
    rows = pd.concat([data.assign(event="baseline", usable="Y"), later], ignore_index=True)
    result = analyse(rows, where=FOLLOW_UP | {"usable": "Y"})
    assert_same(result, analyse(data[data.index % 9 > 0]))
    assert "usable is empty in 8 rows" in result.cautions[0]


def test_a_patient_may_change_therapist_but_not_arm():
    data = numbered(trial("a"))
    rows = pd.concat([data.assign(event="baseline"), data.assign(event="month_6")], ignore_index=True)
    result = analyse(rows.assign(T=rows["T"].mask(rows.index < 5, 99)), where=FOLLOW_UP)
    assert_same(result, analyse(data))
    assert "no such row" not in result.notes[0]
    assert "It changes for 5 patients" in result.cautions[0]
    with pytest.raises(ixtrial.InputError, match=r"Column 'I' has .*\(row 1\) and .*\(row 65\) for one patient"):
        analyse(rows.assign(I=rows["I"].mask(rows.index == 0, 3 - rows["I"])), where=FOLLOW_UP)


def test_patients_who_share_a_number_are_not_filled_in_from_each_other():
    data = partially_nested("c").assign(patient=lambda d: d.groupby("C").cumcount(), included=lambda d: d.index > 5)
    assert_same(analyse(data, where={"included": True}), analyse(data[6:]))


def test_a_covariate_that_changes_is_not_filled_in():
    data = numbered(trial("a"))
    rows = pd.concat([data.assign(event="baseline", age=data["age"] - 1), data.assign(event="month_6")[1:]])
    rows = pd.concat([rows, data.assign(event="month_6", age=np.nan)[:1]], ignore_index=True)
    result = analyse(rows, where=FOLLOW_UP, covariates="age")
    assert_same(result, analyse(data[1:], covariates="age"))
    assert any("no baseline value" in note for note in result.notes)


def test_an_allocation_that_differs_between_rows_is_not_guessed():
    data = numbered(trial("a"))
    rows = pd.concat([as_redcap(data), data[:1].assign(event="month_3", T=99)], ignore_index=True)
    with pytest.raises(ixtrial.InputError, match=r"Column 'T' has .*'99' \(row 129\) for one patient"):
        analyse(rows, where=FOLLOW_UP)


@pytest.mark.parametrize(
    ("labels", "value"),
    [
        ([7, 12], "7"),
        ([7.0, 12.5], 7),
        (["7", "Post"], 7.0),
        (["7.0", "Post"], "7"),
        (["Week 7", "Week 12"], "week 7"),
        ([True, False], "true"),
        ([1, 0], True),
        (pd.to_datetime(["2026-07-01", "2026-12-01"]), pd.Timestamp("2026-07-01")),
        ([None, "withdrawn"], ""),
        ([np.nan, 1], None),
        (pd.to_datetime(["2026-07-01", "2026-12-01"]), "2026-07-01"),
    ],
)
def test_a_value_is_found_however_it_is_written(labels, value):
    data = trial("a")
    rows = pd.concat([data.assign(month=labels[0]), trial("a", seed=2).assign(month=labels[1])], ignore_index=True)
    assert_same(analyse(rows, where={"month": [value]}), analyse(data))


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ({"event": "month_7"}, "no value 'month_7' to select; it has 'baseline' and 'month_6'"),
        ({"visit": "1"}, "no column 'visit'"),
        ({"event": ["baseline", "month_6"]}, "repeats patient"),
        ({"event": "month_6", "form": "a"}, "Intervention '3' has no row where event is month_6 and form is a"),
        ({"event": "month_6", "I": 3, "form": "a"}, "There is no row where"),
        ({"event": []}, "Give where as a mapping"),
        ("event=month_6", "Give where as a mapping"),
    ],
)
def test_bad_selections(where, cause):
    data = numbered(trial("a", 3))
    with pytest.raises(ixtrial.InputError, match=cause):
        analyse(as_redcap(data.assign(form=np.where(data["I"] == 3, "b", "a"))), where=where)


def test_the_flag_takes_no_expression(tmp_path):
    trial("b").to_csv(tmp_path / "trial.csv", index=False)
    for text in ("B", "B!=1", "B>=2", "B=1,2"):
        run = ixtrial_command("analyse", tmp_path / "trial.csv", "--where", text)
        assert run.returncode == 2
        assert "--where" in run.stderr


def test_verify_selects_the_same_rows_with_a_formula_too():
    rows = as_redcap(numbered(trial("a")))
    for options in ({}, {"formula": "y ~ I + age + (1|T)"}):
        record = ixtrial.verify(rows, where=FOLLOW_UP, against="statsmodels", **options).to_dict()
        assert (record["verdict"], record["rows_used"], record["rows_set_aside"]) == ("agree", 64, 64)
