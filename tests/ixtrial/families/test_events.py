"""What `analyse` makes of binary and count outcomes, and what it says of those that it cannot take."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import ixtrial
from tests.command import ixtrial_command
from tests.cross_validation.cases import EVENTS
from tests.trials import trial, with_events, with_visits

TRIAL = with_events(trial("a", sizes=(10, 10, 1, 1), dropout=0.1))
EVENT = TRIAL["y"] == "yes"


def analyse(data=TRIAL, **options):
    return ixtrial.analyse(data, backend="pure", **options)


def case(name, **options):
    data, given = EVENTS[name]
    return analyse(data, **given | options)


def finding(result):
    return result.to_dict()["finding"]


def test_the_answer():
    result = analyse()
    counts = EVENT.groupby(TRIAL["I"]).agg(["sum", "size"]).to_numpy()
    assert result.events[["events", "total"]].to_numpy().tolist() == counts.tolist()
    assert result.ratios["estimate"].item() == pytest.approx(np.exp(result.pairwise["estimate"].item()))
    assert result.marginal_differences["estimate"].item() == pytest.approx(-result.marginal_means["estimate"].diff()[1])
    assert (result.family, result.event, result.pairwise["df"].item()) == ("binary", "yes", 9)
    for words in ("y = 'yes', and not 'no'", f"{counts[0, 0]} of {counts[0, 1]}", "Odds ratio, I 1 / I 2", "t on 9 df"):
        assert words in finding(result)
    for words in ("risk difference", "risk ratio", "over patients and therapists", "conditional on the therapist"):
        assert words in finding(result)
    assert "z test" in finding(analyse(ddf="asymptotic"))


@pytest.mark.parametrize(
    ("event", "other", "options"),
    [
        ("Y", "N", {}),
        (True, False, {}),
        ("+", "neg-", {"event": "+"}),
        ("TRUE", "FALSE", {}),
        ("1 - Yes", "2 - No", {}),
        ("Cured", "Not cured", {}),
        ("complication", "none", {}),
        ("dead", "alive", {}),
        ("alive", "dead", {"event": "alive"}),
        (1, 0, {"family": "binary"}),
        ("1.0", "0", {"family": "binomial"}),
        (1, 2, {"event": 1}),
        (False, True, {"event": False}),
    ],
)
def test_however_the_event_is_written(tmp_path, event, other, options):
    data = TRIAL.assign(y=EVENT.map({True: event, False: other}))
    data.to_csv(tmp_path / "trial.csv", index=False)
    for source in (data, tmp_path / "trial.csv"):
        pd.testing.assert_frame_equal(analyse(source, **options).pairwise, analyse().pairwise)


def test_tallies_give_the_patients_answer():
    tallies = EVENT.groupby([TRIAL["T"], TRIAL["I"]]).agg(y="sum", n="size").reset_index()
    empty = pd.DataFrame({"T": [11], "I": 1, "y": 0, "n": 0})
    whole, result = analyse(), analyse(pd.concat([empty, tallies]), trials="n")
    for name in ("pairwise", "events", "marginal_means", "caseloads"):
        pd.testing.assert_frame_equal(result.tables[name], whole.tables[name], rtol=1e-5)
    assert (result.to_dict()["patients"], len(result.left_out)) == (len(TRIAL), 1)
    assert "--outcome y --trials n" in analyse(tallies).cautions[0]


def test_zero_and_one_stay_linear_with_a_warning_that_names_the_flag():
    data = TRIAL.assign(y=EVENT * 1)
    result, chosen = analyse(data), analyse(data, family="continuous")
    assert "--family binary" in result.cautions[0]
    assert (result.family, chosen.cautions) == ("continuous", [])
    pd.testing.assert_frame_equal(result.pairwise, chosen.pairwise)


def test_overdispersion_is_found_allowed_for_and_explained():
    found, ignored = (case("count-overdispersed", overdispersion=given) for given in (None, False))
    assert found.dispersion["allowed_for"].item()
    assert found.dispersion["statistic"].item() == pytest.approx(
        ignored.regression.criterion - found.regression.criterion
    )
    assert "overdispersed" in finding(found)
    assert "negative binomial mixed model" in finding(found)
    assert "neither tested for nor allowed for" in finding(ignored)
    assert "No overdispersion was found" in finding(case("count"))
    assert case("count", overdispersion=True).regression.family == "negative-binomial"
    assert "observation, a normal random effect for each row" in finding(case("days-overdispersed"))


def test_arms_that_differ_only_in_dispersion_do_not_differ_in_rate():
    data, rng = trial("a", sizes=(20, 50, 1, 1)), np.random.RandomState(1)
    shape = np.where(data["I"] == 1, 0.5, 5)
    counts = analyse(data.assign(y=rng.poisson(4 * rng.gamma(shape, 1 / shape))), family="count")
    assert counts.marginal_means["estimate"].to_numpy() == pytest.approx(counts.events["observed"], rel=0.02)
    # A normal effect for each row cannot do the same for totals, and the analysis says so.
    days = analyse(data.assign(y=rng.binomial(28, rng.beta(shape, 4 * shape)), n=28), trials="n")
    assert "differ between arms" in days.cautions[0]


def test_holms_adjustment_raises_no_caution():
    assert case("binary-untreated-two").cautions == []


def test_a_guess_at_the_event_is_pointed_out_and_the_tables_name_their_scale():
    guessed = analyse(TRIAL.assign(y=EVENT.map({True: "improved", False: "stable"})))
    assert "'stable' was taken as the event only because" in finding(guessed)
    assert "only because" not in finding(analyse())
    assert "y = 'stable'" in guessed.notes[-1]
    assert "log odds" in guessed.notes[-1]


def test_labelled_codes(tmp_path):
    data = TRIAL.assign(y=(EVENT * 1.0).mask(TRIAL.index < 5, 9))
    pyreadstat.write_sav(data, tmp_path / "trial.sav", variable_value_labels={"y": {0: "No", 1: "Yes", 9: "Unknown"}})
    assert "9 = 'Unknown'" in analyse(tmp_path / "trial.sav").cautions[0]
    assert "--family binary" in analyse(tmp_path / "trial.sav", missing="Unknown").cautions[0]
    result = analyse(tmp_path / "trial.sav", missing="Unknown", family="binary")
    pd.testing.assert_frame_equal(result.pairwise, analyse(TRIAL.iloc[5:]).pairwise)


def test_exposure_is_an_offset():
    data, options = EVENTS["count-no-random-term"]
    result, totals = analyse(data, **options), data.groupby("I")[["y", "time"]].sum()
    rates = (totals["y"] / totals["time"]).tolist()
    assert result.events["observed"].tolist() == pytest.approx(rates)
    assert result.marginal_means["estimate"].tolist() == pytest.approx(rates)
    assert result.ratios["estimate"].item() == pytest.approx(rates[0] / rates[1])
    assert result.pairwise["std_error"].item() ** 2 == pytest.approx((1 / totals["y"]).sum())


@pytest.mark.parametrize("label", ["yes", "no"])
def test_separation_in_the_intervention_gives_no_wald_estimate(tmp_path, label):
    result = analyse(TRIAL.assign(y=TRIAL["y"].mask(TRIAL["I"] == 2, label)))
    for table in (result.pairwise, result.ratios, result.marginal_differences, result.marginal_ratios):
        assert table.select_dtypes("number").isna().all(axis=None)
    assert result.cautions[0].startswith("Separation: I 2 has")
    assert "nan" not in str(result).lower()
    assert result.report(tmp_path / "report.html").is_file()


def test_separation_in_a_fixed_centre_gives_a_note_and_the_answer_stands():
    data, options = EVENTS["binary-separated-centre"]
    result = analyse(data, **options)
    pd.testing.assert_frame_equal(result.pairwise, analyse(data[data["C"] > 1], **options).pairwise, rtol=1e-5)
    assert any("separation in C 1" in note for note in result.notes)
    assert not any("eparation" in caution for caution in result.cautions)


def test_few_events_and_absurd_variances_are_cautioned():
    rare = TRIAL["y"].mask(EVENT & (TRIAL["I"] == 1) & (EVENT.groupby(TRIAL["I"]).cumsum() > 2), "no")
    assert "I 1 has only 2 events" in analyse(TRIAL.assign(y=rare)).cautions[0]
    assert "all but explain" in analyse(TRIAL.assign(y=TRIAL["T"] > 5)).cautions[0]


COUNTS = with_events(trial("a"), "count", 2)
VISITS = with_visits(trial("a"))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (TRIAL.assign(y=np.resize(["mild", "moderate", "severe"], len(TRIAL))), {}, "Ordinal outcomes.* not supported"),
        (TRIAL, {"family": "ordinal"}, "Ordinal outcomes.* not supported"),
        (TRIAL, {"family": "survival"}, "Time-to-event outcomes are not supported"),
        (COUNTS.assign(status=1), {"event": "status"}, "Time-to-event"),
        (TRIAL.assign(y=np.resize(["3", "12+", "5", "7", "9"], len(TRIAL))), {}, "Time-to-event"),
        (VISITS.assign(y=np.where(VISITS["y"] > 11, "yes", "no")), {"visit": "visit"}, "not supported with repeated"),
        (VISITS, {"visit": "visit", "family": "binary"}, "not supported with repeated visits"),
        (TRIAL, {"event": "maybe"}, "'maybe' is not a value of 'y', which has 'no' and 'yes'"),
        (TRIAL.assign(y=EVENT + 1), {"family": "binary"}, "Say which is the event"),
        (TRIAL.assign(y=TRIAL["y"].where(EVENT)), {}, "only 'yes'.* is missing"),
        (TRIAL.assign(y=TRIAL["y"].mask(TRIAL.index == 3, "Yes")), {}, "differ only by case"),
        (TRIAL.assign(y=TRIAL["I"] == 1), {}, "complete separation"),
        (TRIAL, {"ddf": "kenward-roger"}, "'design' or 'asymptotic'"),
        (trial("a"), {"ddf": "design"}, "continuous outcome, ddf must be"),
        (TRIAL, {"unequal_variances": True}, "binary outcome, and --unequal-variances is for"),
        (TRIAL, {"overdispersion": True}, "is for counts"),
        (COUNTS, {"family": "binary"}, "--trials.* --family count"),
        (COUNTS, {"family": "binary", "exposure": "time"}, "binary outcome, and --exposure is for a count"),
        (COUNTS.assign(n=2), {"trials": "n"}, "more events than 'n' allows"),
        (COUNTS.assign(time=np.log(COUNTS["time"])), {"exposure": "time"}, "not its logarithm"),
        (trial("a"), {"family": "count"}, "is no count"),
        (TRIAL.assign(time=2), {"exposure": "time"}, "has labels, and must hold numbers of events"),
        (COUNTS.assign(y=0), {"family": "count"}, "no events"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ixtrial.InputError, match=message):
        analyse(data, **options)


def test_a_time_beside_a_status_is_cautioned():
    data = trial("a").rename(columns={"y": "time"}).assign(status=lambda data: data.index % 2)
    assert "Time-to-event outcomes are not supported" in analyse(data, outcome="time").cautions[0]


def test_the_command(tmp_path):
    COUNTS.to_csv(tmp_path / "trial.csv", index=False)
    flags = "--exposure", "time", "--no-overdispersion", "--backend", "pure", "--format", "json"
    run = ixtrial_command("analyse", tmp_path / "trial.csv", *flags, "--tables", tmp_path / "tables")
    result = json.loads(run.stdout)
    assert (result["family"], result["ddf"]) == ("count", "design")
    assert result["ratios"][0]["estimate"] == pytest.approx(pd.read_csv(tmp_path / "tables/ratios.csv")["estimate"][0])
