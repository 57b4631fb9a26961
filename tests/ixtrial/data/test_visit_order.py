"""A stated order wins, and a guessed one that decides anything is a caution."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ixtrial
from ixtrial.data.columns.visit_order import Basis, Listing
from tests.ixtrial.data.prepared import advised, analysed, as_file, cautions, prepared, refusal, visits

SEEDED = settings(derandomize=True, deadline=None, max_examples=40, database=None)
LABELS = st.sampled_from(["Week 2", "Week 10", "Month 3", "15m", "4h", "3", "12", "post", "end", "2025-01-15"])
RUN_IN = ["Week -2", "Week 0", "Week 4", "Week 8"]


def wide(data):
    return data.pivot(index=["patient", "arm"], columns="visit", values="score").reset_index()


def order(data, **options):
    return prepared(data, **({} if "visit" not in data else {"visit": "visit"}) | options).trial.visits.labels


@SEEDED
@given(st.lists(LABELS, min_size=2, max_size=5, unique=True), st.data())
def test_a_stated_order_wins_over_any_labels_and_rows(labels, data):
    rows = pd.DataFrame([data.draw(st.permutations(range(len(labels))))], columns=labels)
    found = Listing(labels, Basis.STATED, rows).order(labels)
    assert (found.labels, found.is_a_guess) == (labels, False)


@SEEDED
@given(
    st.lists(st.integers(-9, 120), min_size=2, max_size=6, unique=True),
    st.sampled_from(["{}", "Week {}", "{} months", "Day {} visit"]),
    st.sampled_from([Basis.NONE, Basis.LEVELS]),
    st.data(),
)
def test_plain_numbers_give_the_order_and_what_precedes_the_baseline(numbers, form, basis, data):
    labels, expected = ([form.format(number) for number in each] for each in (numbers, sorted(numbers)))
    listing, at = Listing(labels, basis), data.draw(st.integers(0, len(labels) - 2))
    assert listing.order(labels).labels == expected
    assert listing.before(expected[at], expected[:at] + expected[at + 1 :]) == expected[:at]


@pytest.mark.parametrize("labels", [["Week 8", "Week 16", "Month 3"], ["15m", "1h", "4h"], ["end", "mid", "last"]])
def test_a_list_or_an_ordered_factor_decides_in_long_and_wide_data(labels):
    data = visits(labels).sample(frac=1, random_state=1)
    ordered = data.assign(visit=pd.Categorical(data["visit"], labels, ordered=True))
    assert order(ordered) == order(wide(data), visits=labels) == labels
    result = analysed(data, visit="visit", visits=labels, covariance="ar1")
    assert result.pairwise["estimate"].item() == pytest.approx(-2)
    assert result.cautions == []


def test_a_plan_keeps_its_listed_order(tmp_path):
    (tmp_path / "plan.toml").write_text(
        '[[analysis]]\nname = "A"\noutcome = "score"\ntherapist = false\nvisit = "visit"\n'
        'visits = ["Week 8", "Week 16", "Month 3"]\n'
    )
    run = ixtrial.run(tmp_path / "plan.toml", as_file(visits(["Week 8", "Week 16", "Month 3"])), backend="pure")
    assert run.tables["results"]["estimate"].item() == pytest.approx(-2)


def test_a_list_against_plain_numbers_is_obeyed_with_a_caution():
    data, listed = wide(visits(["w2", "w6", "w10"])), ["w10", "w2", "w6"]
    assert order(data, visits=listed) == listed
    assert "makes w6 the primary visit" in cautions(data, visits=listed)["visit-order"]
    assert cautions(data, visits=listed, at="w10") == {}
    assert "neighbours" in cautions(data, visits=listed, at="w10", covariance="ar1")["visit-order"]


@pytest.mark.parametrize(
    ("labels", "is_factor", "primary"),
    [
        (["Week 8", "Week 16", "Month 3"], False, "Week 16"),
        (["start", "middle", "end"], False, "end"),
        (["15m", "1h", "90m", "4h"], False, "4h"),
        (["end", "middle", "start"], True, "start"),
    ],
)
def test_a_guess_that_decides_is_a_caution_until_the_order_is_given(labels, is_factor, primary):
    data = visits(labels).astype({"visit": "category" if is_factor else object})
    assert f"makes {primary} the primary visit" in cautions(data, visit="visit")["visit-order"]
    assert cautions(data, visit="visit", visits=labels) == cautions(data, visit="visit", at=labels[1]) == {}


def test_mixed_units_that_the_rows_bear_out_are_no_guess():
    assert cautions(visits(["Day 10", "Week 6", "Month 3"]), visit="visit", covariance="ar1") == {}


@pytest.mark.parametrize(
    "labels", [RUN_IN, ["Screening", "Baseline", "Week 4", "Week 8"], ["Day -7", "Baseline", "Day 7", "Day 14"]]
)
def test_a_visit_before_the_baseline_is_set_aside(labels):
    data = visits(labels)
    twice = data.assign(before=np.repeat(data["score"][1::4].to_numpy(), 4))
    assert order(data.sample(frac=1, random_state=1), baseline=labels[1]) == labels[2:]
    assert order(wide(data), visits=labels, baseline=labels[1]) == labels[2:]
    assert order(twice, baseline="before") == labels[2:]


def test_the_average_is_of_the_visits_after_the_baseline():
    data = visits(RUN_IN)
    baseline = advised(cautions(data, visit="visit")["baseline-as-outcome"], "--baseline")
    result, means = analysed(data, visit="visit", baseline=baseline), wide(data)
    design = np.column_stack([np.ones(12), means["arm"] == "A", means["Week 0"]])
    expected = np.linalg.lstsq(design, means[RUN_IN[2:]].mean(axis=1))[0][1]
    assert result.average_pairwise["estimate"].item() == pytest.approx(expected)
    assert "Set aside visit Week -2 for coming before the baseline, Week 0." in result.notes
    assert result.cautions == []


def test_an_early_visit_that_is_asked_for_is_kept_with_a_caution():
    options = {"visit": "visit", "visits": ["Week -2", "Week 4", "Week 8"], "baseline": "Week 0"}
    assert order(visits(RUN_IN), **options) == options["visits"]
    assert "Week -2 was analysed" in cautions(visits(RUN_IN), **options)["baseline-as-outcome"]


def test_a_baseline_that_is_listed_last_sets_nothing_aside():
    assert order(wide(visits(["start", "mid", "end"])), visits=["mid", "end", "start"], baseline="start") == [
        "mid",
        "end",
    ]


def in_redcap_arms():
    data = visits(["baseline", "month_3", "month_12"])
    return data.assign(visit=data["visit"] + np.where(data["arm"] == "A", "_arm_1", "_arm_2"))


@pytest.mark.parametrize("baseline", ["baseline", "baseline_arm_1"])
def test_an_event_is_one_visit_in_all_of_redcaps_arms(baseline):
    assert order(in_redcap_arms(), baseline=baseline) == ["month_3", "month_12"]


def test_an_event_is_chosen_in_all_arms_or_in_one():
    assert analysed(in_redcap_arms(), where={"visit": "month_3"}).pairwise["estimate"].item() == pytest.approx(-1)
    assert "Intervention 'B' has no row" in refusal(in_redcap_arms(), where={"visit": "month_3_arm_1"})


def test_a_plans_baseline_table_has_all_of_redcaps_arms(tmp_path):
    (tmp_path / "plan.toml").write_text(
        '[[analysis]]\nname = "A"\noutcome = "score"\ntherapist = false\nvisit = "visit"\n'
        'baseline = "baseline_arm_1"\nat = "month_3"\n'
    )
    table = ixtrial.run(tmp_path / "plan.toml", as_file(in_redcap_arms()), backend="pure").tables["baseline"]
    assert (set(table["missing"]), list(table["mean"])) == ({0}, pytest.approx([10] * len(table)))
