import os
import shutil
import subprocess
import sys

import pytest

import bridge
from bridge.runtime import installation, session

live_r = pytest.mark.live_r


@pytest.fixture
def check(monkeypatch):
    """The uncached check, with a worker of its own."""
    monkeypatch.setattr(session, "_worker", None)
    yield bridge.health.__wrapped__
    session.stop()


@pytest.fixture
def libraries(monkeypatch, tmp_path):
    """R's library path, which is then hidden from R."""
    found = installation.find_r().libraries
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("R_ENVIRON", os.devnull)
    for name in ("R_LIBS", "R_LIBS_USER", "R_LIBS_SITE"):
        monkeypatch.setenv(name, str(tmp_path))
    if installation.find_r().has_lmertest:
        pytest.skip("lmerTest is in R's own library, which cannot be hidden")
    return found


@live_r
def test_working_r():
    health = bridge.health()
    assert health is bridge.health()
    assert (health.problem, health.remedy) == (None, None)
    assert set(health.versions) == {"R", "rpy2", "lme4", "lmerTest", "Matrix", "pbkrtest"}


def test_no_r(check, monkeypatch, tmp_path, trial):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    health = check()
    assert (health.ok, health.problem) == (False, "R was not found on PATH")
    with pytest.raises(bridge.RUnavailable, match="To mend it"):
        bridge.aov("y ~ I", trial)


@live_r
def test_no_rpy2(check, monkeypatch):
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if "-packages" not in entry])
    monkeypatch.delitem(sys.modules, "rpy2", raising=False)
    health = check()
    assert health.problem == "rpy2 is not installed"
    assert health.remedy.startswith('python -m pip install "rpy2>=3.')


@pytest.mark.parametrize(
    ("r", "problem", "requirement"),
    [("4.2.2", "too new for R 4.2.2", '"rpy2>=3.5.17,<3.6"'), ("4.5.0", "cannot start", '"rpy2>=3.6"')],
)
def test_the_remedy_fits_the_r_found(monkeypatch, r, problem, requirement):
    monkeypatch.setattr(installation, "rpy2_version", lambda: "3.6.9")
    error = installation.rpy2_failure(installation.Installation(r, "", "", "", True), "undefined symbol")
    assert problem in error.problem
    assert error.remedy.endswith(requirement)


@live_r
def test_an_rpy2_that_fails_on_import(check, monkeypatch, tmp_path):
    (tmp_path / "rpy2.py").write_text("raise ImportError('undefined symbol')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    health = check()
    assert "undefined symbol" in health.problem
    assert "pip install" in health.remedy


@live_r
@pytest.mark.parametrize("seconds", ["soon", "0.001"])
def test_a_time_limit_that_allows_no_fit(check, monkeypatch, seconds):
    monkeypatch.setenv("IXTRIAL_R_TIMEOUT", seconds)
    assert check().remedy == installation.unset("IXTRIAL_R_TIMEOUT")


@live_r
def test_no_lmertest(check, libraries):
    health = check()
    assert health.problem == "the R package lmerTest is not installed"
    assert "install.packages(c('lmerTest'" in health.remedy


@live_r
def test_a_library_named_only_in_the_users_profile_is_found(check, libraries, tmp_path):
    paths = ", ".join(map(repr, libraries.split(os.pathsep)))
    (tmp_path / ".Rprofile").write_text(f"cat('Hello'); .libPaths(c({paths}))\n")
    assert check().ok


@live_r
def test_packages_that_load_but_cannot_fit(check, monkeypatch, tmp_path):
    source, library = tmp_path / "lmerTest", tmp_path / "library"
    (source / "R").mkdir(parents=True)
    library.mkdir()
    (source / "DESCRIPTION").write_text("Package: lmerTest\nVersion: 0.1\n")
    (source / "NAMESPACE").write_text("export(lmer)\n")
    (source / "R/lmer.R").write_text("lmer <- function(...) stop('not provided by package Matrix')\n")
    r = shutil.which("R", path=f"{installation.find_r().home}/bin")
    options = ["--no-docs", "--no-test-load", "--no-byte-compile", f"--library={library}"]
    subprocess.run([r, "CMD", "INSTALL", *options, source], check=True, capture_output=True)
    monkeypatch.setenv("R_LIBS", str(library))
    health = check()
    assert health.problem == "R's packages load but cannot fit a model (not provided by package Matrix)"
    assert "'Matrix', 'lme4'" in health.remedy
