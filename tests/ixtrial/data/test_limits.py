"""Input past a limit is refused by name, in a process that has too little memory to have taken it in."""

import gzip
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.command import ixtrial_process
from tests.trials import trial

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")]
CAP = 700_000_000


def refusal(*arguments):
    import resource

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))

    run = ixtrial_process(*arguments, preexec_fn=cap)
    assert (run.returncode, len(run.stderr.splitlines())) == (2, 1), run.stderr
    return run.stderr


def huge_file(path):
    with path.open("wb") as file:
        file.truncate(5_000_000_000)


def many_rows(path):
    path.write_text("I,T,y\n" + "1,1,1\n" * 5_000_000)


def many_columns(path):
    path.write_text(("1," * 2_000_000 + "1\n") * 2)


def expanding_gzip(path):
    path.write_bytes(gzip.compress(b"0" * 10_000_000) * 200)


def expanding_workbook(path):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
        book.open("sheet.xml", "w") as sheet,
    ):
        for _ in range(80):
            sheet.write(b" " * 10_000_000)


def far_corner(path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "y", 1
    book.save(path)


def long_parquet(path):
    pd.DataFrame({"y": np.zeros(20_000_000, np.int8)}).to_parquet(path)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (huge_file, "bytes in the file"),
        (many_rows, "Too many rows"),
        (many_columns, "Too many columns"),
        (expanding_gzip, "unpacked"),
        (expanding_workbook, "unpacked"),
        (far_corner, "limit"),
        (long_parquet, "Too many rows"),
    ],
)
@pytest.mark.slow
def test_files(tmp_path, make, cause):
    make(tmp_path / "data")
    assert cause in refusal("analyse", tmp_path / "data")


@pytest.mark.parametrize("replicates", [2, 3000])
@pytest.mark.parametrize("role", ["--batch", "--therapist", "--categorical"])
def test_a_patient_identifier_in_another_role(tmp_path, role, replicates):
    trial("a", sizes=(16, replicates, 1, 1)).rename_axis("number").to_csv(tmp_path / "trial.csv")
    assert "patient identifier" in refusal("analyse", tmp_path / "trial.csv", role, "number")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ " + "(" * 4000 + "I" + ")" * 4000,
        "y ~ " + " * ".join(f"x{at}" for at in range(60)),
        "y ~ I + (1|g) + (1|h)",
        "y ~ factor(g) * factor(h) + (1|T)",
    ],
    ids=["nested", "expanding", "crossed levels", "fixed columns"],
)
def test_formulas(tmp_path, formula):
    data = trial("a", sizes=(16, 2000, 1, 1))
    data.assign(g=data.index % 30_011, h=data.index // 2).to_csv(tmp_path / "trial.csv")
    assert "limit" in refusal("verify", tmp_path / "trial.csv", "--formula", formula)
