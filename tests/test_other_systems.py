"""Conditions of Windows and macOS, imitated. None of this has been run on either."""

import io
import json
import os
import shutil
import subprocess
import sys
import tomllib
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import rich.console
from packaging.requirements import Requirement

import ixtrial
from bridge.errors import SetupError
from bridge.runtime import installation
from ixtrial import cli
from ixtrial.output import text
from ixtrial.output.document import Document, Lead, Section
from tests.trials import ROOT, trial

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the imitations are made of Linux's parts")
HEALTH = (
    "import bridge; health = bridge.health(); print(health.problem, bridge.__file__); raise SystemExit(not health.ok)"
)


def python(code, folder, **environment):
    return subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=os.environ | environment, capture_output=True, check=False
    )


@pytest.mark.live_r
def test_r_starts_where_lines_end_in_crlf(tmp_path):
    marker = tmp_path / "started"
    (tmp_path / "sitecustomize.py").write_text(
        f"import os, sys\nos.linesep = '\\r\\n'\nprint(sys.orig_argv, file=open({str(marker)!r}, 'a'))"
    )
    run = python(HEALTH, ROOT, PYTHONPATH=str(tmp_path))
    assert run.returncode == 0, run.stdout
    assert "embedded.py" in marker.read_text()


@pytest.mark.live_r
def test_r_works_from_an_accented_folder_under_the_c_locale(tmp_path):
    for package in ("bridge", "r_scripts"):
        shutil.copytree(ROOT / package, tmp_path / "José" / package)
    in_c = (
        "from bridge.runtime import installation, worker\n"
        "usual = installation.worker_environment\n"
        "worker.worker_environment = installation.worker_environment = lambda *given: usual(*given) | {'LC_ALL': 'C'}\n"
    )
    run = python(in_c + HEALTH, tmp_path / "José", LC_ALL="C")
    assert run.returncode == 0, run.stdout
    assert "José" in run.stdout.decode()


def imitate(monkeypatch, platform):
    """Only `installation` is deceived, since the standard library goes by the platform too."""
    monkeypatch.setattr(installation, "sys", SimpleNamespace(platform=platform))


@pytest.fixture
def hidden_r(monkeypatch, tmp_path):
    """A home for the real R, which is on no path."""
    rscript = shutil.which("Rscript")
    (tmp_path / "bin" / "x64").mkdir(parents=True)
    (tmp_path / "bin" / "x64" / "Rscript").write_text(f'#!/bin/sh\nPATH="{os.environ["PATH"]}" exec {rscript} "$@"\n')
    (tmp_path / "bin" / "x64" / "Rscript").chmod(0o755)
    monkeypatch.setenv("PATH", "/nowhere")
    monkeypatch.delenv("R_HOME", raising=False)
    with pytest.raises(SetupError, match="not found"):
        installation.find_r()
    return str(tmp_path)


@pytest.mark.live_r
@pytest.mark.parametrize("hive", ["user", "machine"])
def test_r_is_found_in_windows_registry(monkeypatch, hidden_r, hive):
    def open_key(asked, name):
        if (asked, name) != (hive, r"Software\R-core\R"):
            raise FileNotFoundError(name)
        return nullcontext({"InstallPath": hidden_r})

    registry = SimpleNamespace(
        HKEY_CURRENT_USER="user",
        HKEY_LOCAL_MACHINE="machine",
        OpenKey=open_key,
        QueryValueEx=lambda key, name: (key[name], 1),
    )
    monkeypatch.setitem(sys.modules, "winreg", registry)
    imitate(monkeypatch, "win32")
    assert installation.find_r().has_lmertest


@pytest.mark.live_r
def test_r_is_found_in_a_macs_framework(monkeypatch, hidden_r):
    monkeypatch.setattr(installation, "MAC_HOME", hidden_r)
    imitate(monkeypatch, "darwin")
    assert installation.find_r().has_lmertest


@pytest.mark.parametrize(("platform", "remedy"), [("win32", "set R_HOME="), ("darwin", "unset R_HOME")])
def test_a_remedy_is_a_command_of_that_system(monkeypatch, tmp_path, platform, remedy):
    imitate(monkeypatch, platform)
    monkeypatch.setenv("R_HOME", str(tmp_path))
    with pytest.raises(SetupError) as refusal:
        installation.find_r()
    assert refusal.value.remedy.startswith(remedy)


def test_the_worker_has_rs_libraries_and_a_locale_that_the_system_knows(monkeypatch):
    r = installation.Installation("4.5.0", "/R", "", "", True)
    monkeypatch.setenv("LANG", "C.UTF-8")
    imitate(monkeypatch, "win32")
    environment = installation.worker_environment(r, "folder")
    assert environment["PATH"].startswith("/R/bin/x64")
    assert not {"LANG", "LC_ALL"} & set(environment)
    imitate(monkeypatch, "darwin")
    assert installation.worker_environment(r, "folder")["LC_ALL"] == "en_US.UTF-8"


@pytest.mark.parametrize("is_legacy", [True, False])
def test_a_console_gets_escape_codes_only_if_it_understands_them(monkeypatch, is_legacy):
    console = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    console.isatty = lambda: True
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(rich.console, "detect_legacy_windows", lambda: is_legacy)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    text.show(Document("", [Section("", [Lead("AGREE", "good")])]))
    shown = console.buffer.getvalue()
    assert (b"AGREE" in shown, b"\x1b" in shown) == (True, not is_legacy)


@pytest.mark.parametrize("seed", ["*", "~", "$HOME"])
def test_a_seed_is_not_expanded(monkeypatch, tmp_path, seed):
    (tmp_path / "a file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["ixtrial", "randomise", "--therapists", "2", "--seed", seed, "--out", "list.csv"])
    parsers = [module for name, module in sys.modules.items() if name.endswith(("typer.core", "click.core"))]
    for module in (module for module in parsers if hasattr(module, "os")):
        monkeypatch.setattr(module, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))

    def recorded_seed(command):
        with pytest.raises(SystemExit, match="0"):
            command()
        record = json.loads((tmp_path / "list.record.json").read_text())
        for path in tmp_path.glob("list.*"):
            path.unlink()
        return record["seed"]

    assert recorded_seed(cli.app) != seed, "the imitation has no effect"
    assert recorded_seed(cli.main) == seed


@pytest.mark.parametrize("name", [".DS_Store", "._data.csv", "Thumbs.db", "desktop.ini"])
def test_what_a_file_browser_leaves_in_a_folder_is_no_obstacle(tmp_path, name):
    check = ixtrial.verify(trial("a"), against="statsmodels")
    for overwrite in (False, True):
        (tmp_path / "evidence").mkdir(exist_ok=True)
        (tmp_path / "evidence" / name).write_bytes(b"\0")
        folder = check.save(tmp_path / "evidence", overwrite=overwrite)
    (folder / name).write_bytes(b"\0")
    assert ixtrial.recheck(folder).problems == []


def test_windows_is_never_given_an_rpy2_that_needs_sh_and_make(monkeypatch):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    bounds = [Requirement(text) for text in project["optional-dependencies"]["r"]]

    def allowed(platform, versions):
        own = [bound for bound in bounds if not bound.marker or bound.marker.evaluate({"sys_platform": platform})]
        return [version for version in versions if all(version in bound.specifier for bound in own)]

    assert allowed("win32", ["3.6.0", "3.6.1", "3.6.4", "3.6.5"]) == ["3.6.5"]
    assert allowed("linux", ["3.6.1"]) == ["3.6.1"]
    monkeypatch.setattr(installation, "sys", SimpleNamespace(platform="win32"))
    r = installation.Installation("4.5.1", "", "", "", True)
    assert installation.install_rpy2(r) == 'python -m pip install "rpy2>=3.6.5"'
