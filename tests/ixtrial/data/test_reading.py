import gzip
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ixtrial
from ixtrial.analysis.prepare import prepare
from ixtrial.settings import Settings
from tests.command import ixtrial_command
from tests.marks import slow
from tests.trials import shared

FILES = Path(__file__).parent / "files"
TEXT = (FILES / "trial.csv").read_text(encoding="utf-8")
FRAME = pd.read_csv(FILES / "trial.csv")
HEADER, *ROWS = TEXT.splitlines()
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


def read(data, **options):
    if isinstance(data, str | bytes):
        data = io.BytesIO(data.encode() if isinstance(data, str) else data)
    return prepare(data, Settings.of(**options)).trial


def assert_clean(trial, rows=slice(None)):
    expected = FRAME[["score", "arm", "therapist", "batch"]].iloc[rows]
    assert trial.patients.astype(object).to_numpy().tolist() == expected.to_numpy().tolist()
    assert trial.levels(trial.roles.interventions[0]) == ["CBT", "Usual care"]


def lines(*rows):
    return "\n".join(rows) + "\n"


def with_cell(column, value, row=0):
    frame = FRAME.astype(object)
    frame.loc[row, column] = value
    return frame.to_csv(index=False)


SAVED = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-be"),
    "Windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": TEXT.replace("\n", "\r").encode("mac_roman"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "sep line": "sep=|\n" + TEXT.replace(",", "|"),
    "title rows": lines("Trial 7, final export,,,", "Exported:,2026-01-05", "", HEADER, *ROWS),
    "empty rows and a footnote": lines("", HEADER, ",,,,", *ROWS[:9], "", *ROWS[9:], "", "Source: trial office"),
    "header case and spaces": lines(" Patient ID ,BATCH,Therapist , Arm,SCORE", *ROWS),
    "space after commas": TEXT.replace(",", ", "),
    "typographic minus": TEXT.replace(",-", ",−"),
    "row names": FRAME.to_csv(),
    "written by write.table": FRAME.to_csv(index=False, sep=" "),
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("how", SAVED)
def test_text_as_people_save_it(how):
    assert_clean(read(SAVED[how]))


def test_a_code_page_of_another_script():
    text = TEXT.replace("Zoë", "Смирнова").replace("André", "Кузнецова").replace("Søren", "Васильева")
    assert "Смирнова" in read(text.encode("cp1251")).levels("therapist")


@pytest.mark.parametrize(
    "name", ["trial.sas7bdat", "coded.sas7bdat", "trial.rds", "labelled.rds", "trial.RData", "trial.xls", "trial.ods"]
)
def test_files_from_other_programs(name):
    assert_clean(read(FILES / name))


def test_the_papers_rds_files():
    results = [ixtrial.analyse(shared(f"paper/data/CrossedDataset3.{kind}"), backend="pure") for kind in ("rds", "csv")]
    pd.testing.assert_frame_equal(results[0].tests, results[1].tests)


@pytest.mark.parametrize("writer", ["write_sav", "write_dta"])
def test_value_labels_name_the_levels_but_leave_the_outcome_a_number(tmp_path, writer):
    coded = FRAME.assign(arm=FRAME["arm"].map({"CBT": 5, "Usual care": 9}))
    labels = {"arm": {5: "CBT", 9: "Usual care"}, "score": {-99: "refused"}}
    getattr(pyreadstat, writer)(coded, tmp_path / "export", variable_value_labels=labels)
    assert_clean(read(tmp_path / "export"))


def test_sas_transport_parquet_and_frames(tmp_path):
    pyreadstat.write_xport(FRAME, tmp_path / "trial.xpt")
    FRAME.to_parquet(tmp_path / "trial.parquet")
    for data in (tmp_path / "trial.xpt", tmp_path / "trial.parquet", FRAME, polars.read_csv(FILES / "trial.csv")):
        assert_clean(read(data))


def test_a_workbook_with_a_title_dates_and_two_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "trial.xlsx") as book:
        FRAME.head(9).to_excel(book, sheet_name="Pilot", index=False)
        FRAME.assign(batch=pd.to_datetime(FRAME["batch"])).to_excel(book, sheet_name="Main", startrow=3, index=False)
        book.sheets["Main"]["A1"] = "Final data"
    with pytest.raises(ixtrial.InputError, match="'Pilot' and 'Main'"):
        read(tmp_path / "trial.xlsx")
    assert_clean(read(tmp_path / "trial.xlsx", sheet="Main"))
    assert read(tmp_path / "trial.xlsx", sheet=2).patients.index[0] == 5


def test_a_workbooks_errors_and_uncalculated_formulas_are_named(tmp_path):
    frame = FRAME.astype({"score": object})
    frame.loc[[0, 1], "score"] = "=1+1", "#DIV/0!"
    frame.to_excel(tmp_path / "trial.xlsx", index=False)
    assert any("Cell E2 and E3" in note.text for note in read(tmp_path / "trial.xlsx").findings)


def test_standard_input():
    run = ixtrial_command("analyse", "-", "--backend", "pure", "--format", "csv", input=EUROPEAN)
    means = FRAME.groupby("arm")["score"].mean()
    assert pd.read_csv(io.StringIO(run.stdout))["estimate"].item() == pytest.approx(means["CBT"] - means["Usual care"])


@pytest.mark.parametrize("column", ["score", "therapist"])
@pytest.mark.parametrize("spelling", ["", "NA", "n/a", ".", "NaN", "#N/A", "NULL", "-99", "-99.0"])
def test_spellings_of_missing(column, spelling):
    trial = read(with_cell(column, spelling), missing=[-99])
    assert_clean(trial, slice(1, None))
    assert trial.left_out.to_numpy().tolist() == [[2, f"no {column}", FRAME.loc[0, "arm"]]]


def test_a_code_for_missing_that_was_not_declared_is_pointed_out():
    assert any("--missing -99" in note.text for note in read(with_cell("score", -99)).findings)


def test_a_mistyped_label_is_pointed_out():
    assert any("'Kmi'" in note.text and "row 2" in note.text for note in read(with_cell("therapist", "Kmi")).findings)


@pytest.mark.parametrize("names", [("NA", "Kim", "Lee", "Jo"), ("NA", "2", "3", "4"), ("01", "1", "001", "2")])
def test_no_therapist_is_lost(names):
    renamed = FRAME.replace(dict(zip(FRAME["therapist"].unique(), names, strict=True)))
    trial = read(renamed.to_csv(index=False))
    assert (len(trial.patients), set(trial.levels("therapist"))) == (48, set(names))


def test_an_intervention_called_none_is_kept():
    assert read(TEXT.replace("Usual care", "None")).levels("arm") == ["CBT", "None"]


THOUSANDS = FRAME.assign(score=[f"{value:,}" for value in range(1001, 1049)]).to_csv(index=False)
AMBIGUOUS = {
    "text in the outcome": (with_cell("score", "<5", 7), "Row 9, column 'score': '<5' is not a number"),
    "two decimal marks": (with_cell("score", "1,5", 3), "mixes decimal points and commas.*row 5"),
    "thousands or decimals": (THOUSANDS, r"'1,001' \(row 2\).*--decimal"),
    "a totals row": (TEXT + "Total,,,,3.2\n", "Row 50, column 'patient': 'Total' marks a totals row"),
    "a totals row with no label": (TEXT + ",,,,3.2\n", "Row 50, column 'score'.*totals row"),
    "duplicate headers": (lines(HEADER + ",score", *(row + ",1" for row in ROWS)), "Columns 5 and 6 .* 'score'"),
    "a repeated patient": (with_cell("patient", 1, 20), "repeats patient '1', in rows 2 and 22"),
    "every row twice": (lines(HEADER, *ROWS, *ROWS), "repeats patient '1', in rows 2 and 50"),
    "case and spacing": (with_cell("arm", "cbt ", 47), r"Column 'arm' has 'CBT' \(row \d+\) and 'cbt ' \(row 49\)"),
    "a date written two ways": (
        with_cell("batch", "15/01/2024", 47),
        r"'15/01/2024' \(row 49\), which may be one date",
    ),
    "a role that fits two columns": (TEXT.replace("patient", "surgeon"), "'surgeon' or 'therapist'"),
    "an unquoted comma": (TEXT.replace("Kim", "Kim,J", 1), r"Row \d+ has 6 fields"),
    "an unclosed quote": (TEXT.replace("Kim", '"Kim', 1), "quotation mark"),
    "a stray byte": (TEXT.encode().replace(b"Kim", b"Ki\xff", 1), "stray byte in row"),
}


@pytest.mark.parametrize("fault", AMBIGUOUS)
def test_what_is_ambiguous_is_named(fault):
    content, message = AMBIGUOUS[fault]
    with pytest.raises(ixtrial.InputError, match=message):
        read(content)


def test_the_decimal_mark_can_be_declared():
    assert read(THOUSANDS, decimal=".").patients["score"].iloc[0] == 1001
    assert read(THOUSANDS, decimal=",").patients["score"].iloc[0] == 1.001


def test_patient_numbers_may_restart_in_each_batch_but_not_repeat_within_one():
    numbered = FRAME.assign(patient=FRAME.groupby("batch").cumcount())
    assert_clean(read(numbered))
    with pytest.raises(ixtrial.InputError, match="repeats patient"):
        read(pd.concat([numbered, numbered.head(1)]))


def test_repeated_measures_of_one_patient_are_refused():
    with pytest.raises(ixtrial.InputError, match="repeats patient"):
        read(pd.concat([FRAME.assign(batch=visit) for visit in (1, 2)]))


PIECES = st.sampled_from(
    [*",;\t\n\r\"' .-=0159eNA", "\x00", "\ufeff", "é", "1e999", "Total", "sep=", "score", "\\", "`"]
)
EDITS = st.lists(st.tuples(st.integers(0, len(TEXT)), st.integers(0, 40), st.lists(PIECES, max_size=4)), max_size=4)


@pytest.mark.parametrize("encoding", slow("utf-16", "cp1252", among=["utf-8", "utf-16", "cp1252"]))
@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(edits=EDITS, tail=st.binary(max_size=3))
@pytest.mark.slow
def test_damaged_text_gives_a_result_or_a_clear_error(encoding, edits, tail):
    text = TEXT
    for at, cut, pieces in edits:
        text = text[:at] + "".join(pieces) + text[at + cut :]
    try:
        result = ixtrial.analyse(io.BytesIO(text.encode(encoding, "replace") + tail), backend="pure")
    except ixtrial.InputError as error:
        assert re.search(r"[Rr]ow|[Cc]olumn|file|intervention|outcome", str(error))  # noqa: PT017
    else:
        assert np.isfinite(result.pairwise["estimate"]).all()
        assert "Difference" in str(result)


@pytest.mark.parametrize("kind", ["xlsx", "sav", "parquet", "rds", "sas7bdat"])
def test_a_truncated_binary_file_gives_a_clear_error(tmp_path, kind):
    path = tmp_path / f"trial.{kind}"
    writers = {
        "xlsx": FRAME.to_excel,
        "parquet": FRAME.to_parquet,
        "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    }
    writers.get(kind, lambda path: path.write_bytes((FILES / path.name).read_bytes()))(path)
    with pytest.raises(ixtrial.InputError, match=r"cannot be read|damaged"):
        read(path.read_bytes()[: path.stat().st_size // 2])
