import json
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import ixtrial

HERE = Path(__file__).parent


@pytest.mark.live_r
def test_r_makes_the_list_the_allocations_and_the_digests_again_from_the_manual(tmp_path):
    rscript = shutil.which("Rscript")
    if not rscript or subprocess.run([rscript, "-e", "library(digest)"], capture_output=True, check=False).returncode:
        pytest.skip("needs Rscript on the path, with the package digest")
    folder = shutil.copytree(HERE.parents[1] / "stored" / "ledger-1", tmp_path / "trial")
    record = folder / "longer.record.json"
    for batch in (2, 3):
        for at in range(14):
            away = ["N1"] if at < 3 else ["N3"] if at < 6 else []
            ledger = ixtrial.allocate(record, f"{batch}-{at}", centre="North", batch=batch, unavailable=away).ledger
    with closing(sqlite3.connect(ledger)) as connection:
        entries = pd.read_sql("SELECT * FROM entries ORDER BY number", connection).astype(str)
    answers = ["row", "intervention", "therapist", "digest"]
    entries.assign(**dict.fromkeys([*answers, "previous"], "")).to_csv(tmp_path / "asked.csv", index=False)
    (tmp_path / "seed").write_bytes(json.loads(record.read_text())["seed"].encode())

    script = HERE / "redo_randomisation.R"
    subprocess.run([rscript, script, tmp_path / "seed", tmp_path / "asked.csv", tmp_path], check=True)

    assert (tmp_path / "list.csv").read_bytes().splitlines() == (folder / "longer.csv").read_bytes().splitlines()
    again = pd.read_csv(tmp_path / "entries.csv", dtype=str, keep_default_na=False)
    assert again.to_numpy().tolist() == entries[answers].to_numpy().tolist()
