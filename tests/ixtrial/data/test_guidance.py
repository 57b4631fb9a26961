"""From no options to the right analysis, by the options that the messages name."""

import shlex

import numpy as np
import pandas as pd
import pytest

import ixtrial
from tests.command import ixtrial_command
from tests.trials import shared, trial

TRIAL = trial("a").assign(patient=lambda data: data.index + 1)
NOISE = np.random.RandomState(0).normal(size=len(TRIAL)).round(2)


def options_of(flags):
    words, options = shlex.split(" ".join(flags)), {}
    for flag, value in zip(words[::2], words[1::2], strict=True):
        if flag == "--where":
            options["where"] = dict([value.split("=")])
        else:
            options["covariates" if flag == "--covariate" else flag.removeprefix("--")] = value
    return options


def analyse(data, *flags):
    return ixtrial.analyse(data, backend="pure", **options_of(flags))


def refusal(data, *flags):
    with pytest.raises(ixtrial.InputError) as error:
        analyse(data, *flags)
    return str(error.value)


def notes(data, *flags):
    return " ".join(analyse(data, *flags).notes)


def with_visits(data, labels):
    rng = np.random.RandomState(1)
    rows = [data.assign(when=label, y=data["y"] + rng.normal(size=len(data))) for label in labels]
    return pd.concat(rows, ignore_index=True)


# In brackets is what only the trial's statistician can say: the message names the option, and they give the value.
REFRAMED = "--outcome [hamd]", "--intervention grp", "--fixed centre", "--baseline hamd.b"
DEPRESSION = "--outcome [CHANGE]", "--therapist none", "--centre POOLINV", "--visit VISIT", "--baseline BASVAL"
WALKS = [
    ("shapes/visits.csv", ["--visit month", "--baseline baseline"], -2.564904, 0.965554),
    ("shapes/recovery.csv", ["--outcome [recovered]", "--covariate baseline"], 0.487198, 0.300941),
    ("real-trials/reframed.csv", [*REFRAMED, "--where month=[7]"], -4.095758, 1.293571),
    ("real-trials/reframed.csv", [*REFRAMED, "--visit month", "--at [12]"], -1.986642, 1.180997),
    ("real-trials/antidepressant_data.rda", DEPRESSION, -2.411161, 1.158190),
    ("real-trials/antidepressant_data.rda", [*DEPRESSION, "--fixed centre"], -2.644095, 1.010097),
    (
        "real-trials/Clinical.RData",
        ["--outcome Favorable --trials Total", "--therapist none", "--control control"],
        0.742279,
        0.321546,
    ),
    (
        "real-trials/indo_rct.rda",
        ["--intervention rx", "--therapist none", "--fixed centre", "--control 0_placebo"],
        -0.696489,
        0.255907,
    ),
]


def assert_answer(result, estimate, error):
    row = result.pairwise.iloc[0]
    assert (row["estimate"], row["std_error"]) == pytest.approx((estimate, error), abs=2e-4)
    assert not result.cautions
    assert not any(words in note for note in result.notes for words in ("--baseline", "--covariate", "--control"))


@pytest.mark.parametrize(("name", "flags", "estimate", "error"), WALKS)
@pytest.mark.slow
def test_the_first_message_names_every_option_of_the_right_analysis(name, flags, estimate, error):
    message = refusal(shared(name))
    assert [flag for flag in flags if flag.split("[")[0].strip() not in message] == []
    typed = [flag.replace("[", "").replace("]", "") for flag in flags]
    assert_answer(analyse(shared(name), *typed), estimate, error)


def test_a_file_that_needs_no_options_is_led_to_its_baseline():
    path = shared("shapes/partially-nested.csv")
    assert "--covariate baseline" in notes(path)
    assert_answer(analyse(path, "--covariate baseline"), -3.038459, 1.423713)


def test_every_unnamed_role_is_asked_for_at_once_and_none_is_guessed():
    data = TRIAL.rename(columns={"y": "pain", "I": "Study group", "T": "treating_surgeon"})
    message = refusal(data)
    flags = "--intervention 'Study group'", "--therapist treating_surgeon"
    assert all(flag in message for flag in ("--outcome", *flags))
    assert analyse(data, "--outcome pain", *flags).pairwise["estimate"].size == 1


def test_the_command_gives_each_piece_of_advice_a_line_and_a_header_cannot_add_one(tmp_path):
    TRIAL.rename(columns={"y": "pain", "T": "treating\n- surgeon"}).to_csv(tmp_path / "trial.csv", index=False)
    done = ixtrial_command("analyse", tmp_path / "trial.csv")
    assert done.returncode == 2
    openings = [" ".join(line.split()[:4]) for line in done.stderr.splitlines()]
    assert openings == ["Error: The columns' names", "- Name the outcome", "- Name the therapist", "- The columns are"]


def test_the_intervention_is_suggested_from_its_labels_among_many_columns():
    data = TRIAL.assign(**{f"item{at}": at for at in range(70)}, z=TRIAL["I"].map({1: "Sham", 2: "Surgery"}))
    assert all(flag in refusal(data.drop(columns="I")) for flag in ("--intervention z", "--control Sham"))


def test_a_column_that_cannot_be_read_does_not_hide_the_advice():
    data = TRIAL.rename(columns={"y": "pain"}).assign(lists=[[1]] * len(TRIAL), base=[{}] * len(TRIAL), empty=np.nan)
    assert "Name the outcome with --outcome" in refusal(data)


@pytest.mark.parametrize("name", ["baseline", "BASE", "Baseline score", "phq9_bl", "phq9.b", "prePHQ9", "phq9_t0"])
def test_an_unused_baseline_is_pointed_out(name):
    data = TRIAL.rename(columns={"y": "phq9_post"}).assign(**{name: NOISE})
    flag = f"--covariate {shlex.quote(name)}"
    assert flag in notes(data, "--outcome phq9_post")
    assert "baseline" not in notes(data, "--outcome phq9_post", flag)


@pytest.mark.parametrize("name", ["baseline_age", "gad7_bl", "database", "hep_b", "pressure", "t0"])
def test_other_columns_are_not_taken_for_the_baseline(name):
    assert "baseline" not in notes(TRIAL.assign(**{name: NOISE}))


def test_a_baseline_given_as_a_covariate_of_several_visits_is_pointed_out():
    data = with_visits(TRIAL.assign(base=NOISE), [3, 6])
    assert "give --baseline base in place" in notes(data, "--visit when --covariate base")


@pytest.mark.parametrize("first", ["0", "Baseline"])
def test_a_baseline_visit_is_offered_as_such_and_is_no_outcome(first):
    data = with_visits(TRIAL, ["12", first, "3"])
    assert f"its values are '{first}', '3' and '12'" in refusal(data)
    assert f"--baseline {first}" in refusal(data)
    assert "choose a later visit" in analyse(data, f"--where when={first}").cautions[0]
    assert f"--visit when --baseline {first}" in notes(data, "--where when=12")
    assert "not adjusted" not in notes(data, f"--where when=12 --visit when --baseline {first}")


def test_a_population_coded_0_is_no_baseline_visit():
    assert not analyse(TRIAL.assign(withdrew=(TRIAL.index % 9 == 0).astype(int)), "--where withdrew=0").cautions


def test_a_control_that_sorts_first_is_pointed_out_and_not_moved():
    data = TRIAL.assign(I=TRIAL["I"].map({1: "Control", 2: "Therapy"}))
    assert "--control Control" in notes(data)
    assert analyse(data).pairwise["estimate"].iloc[0] == pytest.approx(analyse(TRIAL).pairwise["estimate"].iloc[0])
    assert "--control" not in notes(data, "--control Therapy")
    assert "--control" not in notes(data.replace({"I": {"Therapy": "CBT"}}))


def test_an_investigator_is_offered_as_the_centre():
    assert "--centre INVID" in notes(TRIAL.rename(columns={"T": "INVID"}), "--therapist none")
