"""What every subcommand shares: the exit status, the terminal, pipes, and care for the user's files."""

import os
import subprocess
import sys
import warnings

import pytest

from tests.command import ixtrial_command, ixtrial_process
from tests.trials import ROOT, trial

PLAN = ROOT / "tests" / "stored" / "run-1" / "plan.toml"
DATA = ROOT / "examples" / "three-arms.csv"


@pytest.mark.parametrize(
    ("change", "flags", "cause"),
    [
        ({}, ["--therapist", "surgeon"], "no column 'surgeon'"),
        ({"y": "high"}, [], "has only 'high'"),
        ({"I": 1}, [], "only one intervention"),
        ({"T": 1}, [], "only one therapist"),
        ({"y": 3}, [], "constant"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(tmp_path, change, flags, cause):
    trial("a").assign(**change).to_csv(tmp_path / "trial.csv", index=False)
    run = ixtrial_command("analyse", tmp_path / "trial.csv", *flags)
    assert (run.returncode, run.stdout) == (2, "")
    assert cause in run.stderr
    assert len(run.stderr.splitlines()) == 1


def test_output_never_replaces_the_input_or_earlier_output(tmp_path):
    trial("a").to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "old.html").write_text("old")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for flags in (["--report", "old.html"], ["--report", "trial.csv", "--force"], ["--tables", ".", "--force"]):
        assert ixtrial_command("analyse", "trial.csv", *flags, cwd=tmp_path).returncode == 2
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_terminal_output_is_plain_and_fits_80_columns(tmp_path):
    names = {"I": "intervention", "T": "therapist", "B": "batch", "C": "centre"}
    trial("c", 3).rename(columns=names).to_csv(tmp_path / "trial.csv", index=False)
    flags = ["--backend", "pure", "--adjust", "holm"]
    run = ixtrial_process("analyse", tmp_path / "trial.csv", *flags, environment={"PYTHONIOENCODING": "utf-8"})
    assert max(map(len, run.stdout.splitlines())) <= 80
    assert "\x1b" not in run.stdout
    assert "…" not in run.stdout
    assert "intervention:therapist:batch " in run.stdout
    run = ixtrial_process("analyse", tmp_path / "trial.csv", *flags, environment={"PYTHONIOENCODING": "ascii"})
    assert "xi(I:T)" in run.stdout


@pytest.mark.live_r
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_what_r_is_doing_and_a_file_does_not():
    # R would finish a simpler trial's tables before the line appears.
    command = [sys.executable, "-m", "ixtrial", "analyse", ROOT / "examples" / "blocked.csv"]
    screen, terminal = os.openpty()
    os.set_blocking(screen, False)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal) as process:
        result = process.communicate()[0]
    shown = os.read(screen, 1 << 16).decode()
    os.close(screen), os.close(terminal)
    assert "R is starting" in shown
    assert "R is working on" in shown
    assert shown.endswith(" \r")
    plain = subprocess.run(command, capture_output=True, check=True)
    assert (plain.stdout, plain.stderr) == (result, b"")


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["run", PLAN, DATA, "--backend", "pure", "--format", "csv"], 0), (["analyse", "absent.csv"], 2)],
)
@pytest.mark.slow
def test_a_reader_that_has_gone_does_not_change_the_exit_status(arguments, status):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "ixtrial", *map(str, arguments)]
    with os.fdopen(writer) as pipe:
        assert subprocess.run(command, stdout=pipe, stderr=pipe, check=False).returncode == status


@pytest.mark.parametrize(
    "arguments", [["analyse", "-", "--backend", "pure", "--format", "csv"], ["analyse", "absent.csv"], ["--version"]]
)
def test_the_command_in_this_process_is_the_command_in_its_own(tmp_path, arguments):
    given = {"input": trial("a", dropout=0.1).to_csv(index=False), "cwd": tmp_path}
    here, apart = ixtrial_command(*arguments, **given), ixtrial_process(*arguments, **given)
    assert (here.returncode, here.stdout, here.stderr) == (apart.returncode, apart.stdout, apart.stderr)


@pytest.mark.filterwarnings("default")
def test_a_warning_in_this_process_reaches_standard_error(monkeypatch):
    monkeypatch.setattr("tests.command.main", lambda: warnings.warn("noise", stacklevel=1))
    assert "UserWarning: noise" in ixtrial_command().stderr
