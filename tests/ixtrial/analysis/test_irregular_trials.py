import base64
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import ixtrial
from tests.command import ixtrial_command
from tests.trials import flattened, trial


def analyse(data, **options):
    return ixtrial.analyse(data, backend="pure", **options)


def said(result, words):
    return any(words in note for note in result.notes)


def with_covariates(data):
    rng = np.random.RandomState(0)
    data = data.assign(age=rng.normal(50, 9, len(data)), sex=rng.choice(["f", "m"], len(data)))
    return data.assign(stage=rng.randint(1, 4, len(data)), y=data["y"] + 0.1 * data["age"])


SHAPES = {
    "covariates": (with_covariates(trial("b")), {"covariates": ["age", "sex"], "categorical": ["stage"]}),
    "control and level": (trial("a", 3), {"control": 1, "level": 0.9}),
    "centres without batches": (trial("c"), {"batch": False}),
    "one patient a cell": (trial("b", sizes=(6, 1, 4, 1)), {}),
    "one patient a cell, multicentre": (trial("c", sizes=(3, 1, 3, 4)), {}),
    "an empty cell": (trial("a").query("not (T == 1 and I == 2)"), {}),
    "unequal centres": (trial("c").query("T != 1"), {}),
    "one therapist a centre": (trial("c", sizes=(1, 2, 4, 6)), {}),
    "batches within centres": (trial("c").eval("B = B + 10 * C"), {}),
    "a therapist in two centres": (trial("c").replace({"T": {4: 1}}), {"shared_therapists": "same"}),
}


@pytest.mark.live_r
@pytest.mark.parametrize("shape", SHAPES)
def test_both_engines_take_it(shape):
    data, options = SHAPES[shape]
    check = ixtrial.verify(data, **options)
    assert check.verdict == "agree", check


def test_rows_left_out_are_counted_by_reason_and_intervention():
    data = trial("a").sort_values(["I", "T"], ignore_index=True).astype(float)
    data.loc[[0, 1, 63], "y"], data.loc[62, "T"] = np.nan, np.nan
    result = analyse(data)
    assert said(
        result, "Left out 4 rows of 64: 3 with no y (2 from intervention 1, 1 from intervention 2); 1 with no T"
    )
    assert result.short_cells.to_numpy().tolist() == [["1", "1", 2], ["2", "8", 2]]
    assert said(result, "I 1, T 1 has 2")
    assert result.tests.empty
    assert "Analysis of variance" not in str(result)


def test_empty_cells_and_unequal_centres_are_named():
    assert said(analyse(SHAPES["an empty cell"][0]), "I 2, T 1 has 0")
    assert said(analyse(SHAPES["unequal centres"][0]), "C 1 has 2, against 3")


def test_covariates_are_numeric_or_categorical():
    data, options = SHAPES["covariates"]
    result = analyse(data, **options)
    assert list(result.coefficients["term"]) == ["(Intercept)", "I1", "age", "sexm", "stage2", "stage3"]
    assert result.tests.empty


def test_control_level_and_holm():
    data = trial("a", 3)
    plain, chosen = analyse(data), analyse(data, control="1", level=0.9, adjust="holm")
    assert list(chosen.pairwise["term"]) == ["I2 - I3", "I2 - I1", "I3 - I1"]
    assert chosen.pairwise.loc[1, "estimate"] == pytest.approx(-plain.pairwise.loc[0, "estimate"])
    # The 95th percentile of t on 14 df.
    assert (chosen.pairwise.eval("(conf_high - estimate) / std_error")).tolist() == pytest.approx([1.76131] * 3)
    from statsmodels.stats.multitest import multipletests

    assert list(chosen.pairwise["p_holm"]) == pytest.approx(multipletests(chosen.pairwise["p_value"], method="holm")[1])
    with pytest.raises(ixtrial.InputError, match="'placebo' is not one of"):
        analyse(data, control="placebo")


def test_a_role_with_one_level_drops_out():
    result = analyse(trial("a").assign(B=1, C="Leeds"))
    pd.testing.assert_frame_equal(result.tests, analyse(trial("a")).tests)
    assert said(result, "centre column C has only one level")


def test_a_therapist_in_two_centres_is_named_with_an_option_for_each_reading():
    data = SHAPES["a therapist in two centres"][0]
    with pytest.raises(ixtrial.InputError, match=r"therapist '1' in more than one centre.* same .* different"):
        analyse(data)
    different = analyse(data, shared_therapists="different")
    pd.testing.assert_frame_equal(different.tests, analyse(trial("c")).tests)
    assert "11 therapists" in str(analyse(data, shared_therapists="same"))


def test_the_report_is_one_offline_file_with_five_plots(tmp_path):
    data = flattened(trial("b")).replace({"I": {1: "<script>$x^$", 2: "\x1b[2J李"}})
    page = analyse(data).report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert "restricted maximum likelihood" in page
    pictures = [ElementTree.fromstring(base64.b64decode(code)) for code in re.findall(r'base64,([^"]+)', page)]
    assert len(pictures) >= 5
    assert "<script>$x^$" in "".join(pictures[0].itertext())


def test_tables_export_as_csv_and_markdown(tmp_path):
    result = analyse(trial("a").replace({"I": {1: "a|b", 2: "*c*"}}))
    saved = pd.read_csv(result.save_tables(tmp_path / "tables") / "tests.csv")
    assert list(saved["sum_sq"]) == pytest.approx(list(result.tests["sum_sq"]), rel=1e-14)
    assert r"| a\|b | " in result.to_markdown()


def test_a_covariate_confounded_with_the_intervention_is_refused():
    data = trial("a", 3)
    data["sessions"] = np.where(data["I"] == 3, "none", np.where(data.index % 2, "few", "many"))
    with pytest.raises(ixtrial.InputError, match="'sessions' is confounded"):
        analyse(data, covariates="sessions")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: data.rename(columns={"B": "Recruitment batch"}), "name it with --batch"),
        (lambda data: data.assign(y=(data["y"] > 11) * 1), "only two values"),
        (lambda data: data.replace({"T": {1: -99}}), "'-99' in column T"),
        (lambda data: data.assign(T=data["T"].mask(data["I"] == 3)), "No therapist in I 3"),
    ],
)
def test_likely_mistakes_are_pointed_out_even_beside_csv(tmp_path, change, words):
    change(trial("b", 3)).to_csv(tmp_path / "trial.csv", index=False)
    assert words in ixtrial_command("analyse", tmp_path / "trial.csv", "--backend", "pure", "--format", "csv").stderr
