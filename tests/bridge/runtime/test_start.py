"""Starting R early. Each test has a Python of its own, since what matters is how that begins and ends."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

import bridge

PRELUDE = f"""
import sys, threading, time
sys.path.insert(0, {str(Path(bridge.__file__).parents[1])!r})
import bridge
from bridge.runtime import session

def wait_for_r():
    for thread in threading.enumerate():
        if thread is not threading.current_thread():
            thread.join()
"""
linux = pytest.mark.skipif(sys.platform != "linux", reason="finds processes in /proc")


@pytest.fixture
def python(tmp_path):
    """Runs code, which must end in silence and leave no temporary file and no process. Gives what it printed."""
    temporary = tmp_path / "temporary"
    temporary.mkdir()

    def run(code, **settings):
        environment = {name: value for name, value in os.environ.items() if name != "R_HOME" or "PATH" not in settings}
        environment |= settings | {"TMPDIR": str(temporary)}
        done = subprocess.run(
            [sys.executable, "-c", PRELUDE + code], env=environment, capture_output=True, text=True, timeout=120
        )
        assert (done.returncode, done.stderr) == (0, "")
        assert list(temporary.iterdir()) == []
        return done.stdout.strip()

    return run


def is_running(pid):
    try:
        return Path("/proc", pid, "stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def fake_rscript(folder, commands):
    (folder / "Rscript").write_text(f"#!/bin/sh\n{commands}\n")
    (folder / "Rscript").chmod(0o755)
    return f"{folder}{os.pathsep}{os.environ['PATH']}"


def test_the_exports_are_listed_before_they_are_loaded(python):
    assert python("print(dir(bridge) == bridge.__all__, hasattr(bridge, 'nothing'), 'numpy' in sys.modules)") == (
        "True False False"
    )


@pytest.mark.live_r
def test_r_loads_without_the_numerical_stack_and_a_second_start_changes_nothing(python):
    code = """
session.start(); session.start(); wait_for_r()
first = session._worker
print('lme4' in first.versions, sys.modules.keys() & {'numpy', 'pandas', 'scipy', 'rpy2'})
session.start()
print(bridge.health().ok, session.worker() is first)
"""
    assert python(code).split() == ["True", "set()", "True", "True"]


@pytest.mark.live_r
def test_a_call_waits_for_the_worker_that_is_starting(python):
    code = """
session.start()
while not (first := session._worker): time.sleep(0.001)
print(session.worker() is first, 'lme4' in first.versions)
"""
    assert python(code) == "True True"


@pytest.mark.live_r
@pytest.mark.parametrize("seconds", [0, 0.02, 0.06, 0.15])
def test_an_early_exit_leaves_nothing(python, seconds):
    assert python(f"session.start(); time.sleep({seconds})") == ""


@linux
@pytest.mark.live_r
def test_an_exit_while_r_loads_ends_the_worker(python):
    pid = python("session.start()\nwhile not session._worker: time.sleep(0.001)\nprint(session._worker.process.pid)")
    assert not is_running(pid)


@linux
def test_an_r_that_hangs_delays_neither_the_start_nor_the_exit(python, tmp_path):
    pids = tmp_path / "pids"
    path = fake_rscript(tmp_path, f"echo $$ >> '{pids}'; exec sleep 100")
    began = time.monotonic()
    python(f"import os; session.start()\nwhile not os.path.exists({str(pids)!r}): time.sleep(0.01)", PATH=path)
    assert time.monotonic() - began < 15
    (pid,) = pids.read_text().split()
    assert not is_running(pid)


@pytest.mark.skipif(os.name != "posix", reason="the broken R is a shell script")
@pytest.mark.parametrize("fault", ["no R", "broken R", pytest.param("broken rpy2", marks=pytest.mark.live_r)])
def test_health_finds_what_it_would_have_found(python, tmp_path, fault):
    if fault == "no R":
        settings, problem = {"R_HOME": str(tmp_path)}, "R was not found"
    elif fault == "broken R":
        settings, problem = {"PATH": fake_rscript(tmp_path, "echo broken >&2; exit 1")}, "R does not start"
    else:
        (tmp_path / "rpy2.py").write_text("raise ImportError('undefined symbol')")
        settings, problem = {"PYTHONPATH": str(tmp_path)}, "undefined symbol"
    found = python("session.start(); wait_for_r(); print(bridge.health())", **settings)
    assert problem in found
    assert found == python("print(bridge.health())", **settings)
