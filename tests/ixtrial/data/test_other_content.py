"""What a file holds beside the trial never stops it from being read, and no library's own error is shown."""

import io
import re
import subprocess

import pandas as pd
import pyarrow
import pyreadstat
import pytest
from pyarrow import parquet

import ixtrial
from tests.trials import ROOT, fault

BLOCKED = pd.read_csv(ROOT / "examples" / "blocked.csv")


def analyse(data, **options):
    return ixtrial.analyse(data, backend="pure", **options)


def assert_is_the_blocked_trial(result):
    row = result.pairwise.iloc[0]
    assert (abs(row["estimate"]), row["df"]) == (pytest.approx(2.284028, abs=1e-6), pytest.approx(7.138, abs=1e-3))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("scaled-column.rds", "workspace.RData", "labelled-text.rds", "indexed.parquet")),
        *(("latin1.xpt", {"encoding": encoding}) for encoding in (None, "latin-1", "ISO-8859-1", "wlatin1")),
        ("two-members.xpt", {"sheet": 1}),
    ],
)
@pytest.mark.slow
def test_files_that_were_refused_or_misread(name, options):
    assert_is_the_blocked_trial(analyse(fault(name), **options))


def test_a_member_of_a_transport_file_is_chosen_like_a_sheet():
    with pytest.raises(ixtrial.InputError, match=r"tables in members '.*' and '.*': choose one with --sheet"):
        analyse(fault("two-members.xpt"))
    with pytest.raises(ixtrial.InputError, match="no member 'AE2'"):
        analyse(fault("two-members.xpt"), sheet="AE2")


def test_codes_that_share_a_label_stay_apart():
    result = analyse(fault("shared-label.sav"))
    assert set(result.caseloads["therapists"]) == {12}
    assert any("several codes have the label" in note for note in result.notes)
    assert_is_the_blocked_trial(result)


@pytest.mark.parametrize("arms", [["認知行動療法", "カウンセリング"], ["治療", "対照"], ["A群", "B群"]])
def test_shift_jis(arms):
    frame = BLOCKED.replace(dict(zip(sorted(set(BLOCKED["arm"])), arms, strict=True)))
    result = analyse(io.BytesIO(frame.to_csv(index=False).encode("shift_jis")))
    assert set(result.to_dict()["levels"]["arm"]) == set(arms)


R_CONTENT = {
    "columns": """
        n <- nrow(trial); trial$scaled <- scale(trial$score); trial$wide <- cbind(1:n, 1:n); trial$list <- as.list(1:n)
        trial$frame <- data.frame(a = 1:n, b = 'x'); trial$raw <- as.raw(1:n %% 256); trial$complex <- 1i
        trial$far <- as.Date(1e9, origin = '1970-01-01'); trial$lt <- as.POSIXlt(Sys.time() + 1:n)
        trial$bytes <- rawToChar(as.raw(c(0xe9, 0xff))); trial$gap <- addNA(factor(NA)); saveRDS(trial, 'file')""",
    "attributes": """
        attr(trial, 'fit') <- lm(score ~ arm, trial); attr(trial, 'home') <- globalenv()
        attr(trial$score, 'check') <- compiler::cmpfun(function(x) x > 0); attr(trial$arm, 'label') <- quote(a + b)
        attr(trial, '.internal.selfref') <- new('externalptr'); saveRDS(trial, 'file')""",
    "objects": """
        fit <- lme4::lmer(score ~ arm + (1 | therapist), trial); f <- function(...) sum(...); s <- 1:1e6
        loop <- new.env(); loop$self <- loop; delayedAssign('later', 1, assign.env = loop); add <- `+`; none <- NULL
        account <- setRefClass('Account', fields = list(a = 'numeric'))$new(a = 1); save.image('file')""",
    "in ASCII": "fit <- lm(score ~ arm, trial); trial$odd <- 'a \\\\ \"b\"\\n'; save.image('file', ascii = TRUE)",
}


def saved_by_r(folder, code):
    (folder / "make.R").write_text(f"trial <- read.csv('trial.csv')\n{code}\n")
    BLOCKED.to_csv(folder / "trial.csv", index=False)
    subprocess.run(["Rscript", "make.R"], cwd=folder, check=True, capture_output=True)
    return folder / "file"


@pytest.mark.live_r
@pytest.mark.parametrize("name", R_CONTENT)
def test_whatever_else_r_saved(tmp_path, name):
    assert_is_the_blocked_trial(analyse(saved_by_r(tmp_path, R_CONTENT[name])))


@pytest.mark.live_r
def test_rs_odd_columns_are_refused_by_name_only_when_they_are_used(tmp_path):
    path = saved_by_r(tmp_path, R_CONTENT["columns"])
    for name in ("wide", "list", "frame"):
        with pytest.raises(ixtrial.InputError, match=f"'{name}' holds something other than one number"):
            analyse(path, covariates=name)
    scaled = analyse(path, outcome="scaled").pairwise["estimate"].item()
    assert abs(scaled) == pytest.approx(2.284028 / BLOCKED["score"].std(), abs=1e-6)


@pytest.mark.live_r
def test_one_of_several_data_frames_is_chosen_like_a_sheet(tmp_path):
    path = saved_by_r(tmp_path, "pilot <- head(trial); save(pilot, trial, file = 'file')")
    with pytest.raises(ixtrial.InputError, match="'pilot' and 'trial': choose one with --sheet"):
        analyse(path)
    assert_is_the_blocked_trial(analyse(path, sheet="trial"))


def test_whatever_else_a_parquet_file_or_a_frame_holds(tmp_path):
    rows, table = len(BLOCKED), pyarrow.Table.from_pandas(BLOCKED)
    for name, cells in {
        "list": pyarrow.array([[1, 2]] * rows),
        "struct": pyarrow.array([{"a": 1}] * rows),
        "map": pyarrow.array([[("a", 1)]] * rows, pyarrow.map_(pyarrow.string(), pyarrow.int8())),
        "bytes": pyarrow.array([b"\xff"] * rows),
        "far": pyarrow.array([2**31 - 1] * rows, pyarrow.date32()),
        "null": pyarrow.nulls(rows),
    }.items():
        table = table.append_column(name, cells)
    parquet.write_table(table, tmp_path / "trial.parquet")
    for data in (tmp_path / "trial.parquet", table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_is_the_blocked_trial(analyse(data))
        with pytest.raises(ixtrial.InputError, match="'far' holds"):
            analyse(data, covariates="far")


@pytest.mark.parametrize(
    "writer", ["write_sav", "write_dta", pytest.param("write_xport", marks=pytest.mark.slow), "csv"]
)
def test_a_stray_byte_spoils_only_its_own_column(tmp_path, writer):
    frame, path = BLOCKED.assign(remark=["QQQ", *["très bien"] * (len(BLOCKED) - 1)]), tmp_path / "trial"
    frame.to_csv(path, index=False) if writer == "csv" else getattr(pyreadstat, writer)(frame, path)
    path.write_bytes(path.read_bytes().replace(b"QQQ", b"Q\xffQ"))
    assert_is_the_blocked_trial(analyse(path))
    with pytest.raises(ixtrial.InputError, match=r"'remark'.*stray byte in row"):
        analyse(path, covariates="remark")


def test_a_date_out_of_range_in_an_unused_column(tmp_path):
    pyreadstat.write_sav(BLOCKED.assign(seen=1e300), tmp_path / "trial.sav", variable_format={"seen": "DATE11"})
    assert_is_the_blocked_trial(analyse(tmp_path / "trial.sav"))


@pytest.mark.parametrize("name", ["indexed.parquet", "latin1.xpt", "shared-label.sav", "workspace.RData"])
@pytest.mark.slow
def test_a_damaged_file_is_described_in_our_own_words(name):
    content = fault(name).read_bytes()
    for damaged in (content[:200], content[:100] + bytes(range(256)) * 9 + content[2404:]):
        with pytest.raises(ixtrial.InputError, match=r"damaged|cut short") as refusal:
            analyse(io.BytesIO(damaged))
        assert not re.search(r"Error|Exception|codec|Traceback|thrift", str(refusal.value))
