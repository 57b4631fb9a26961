import gc
import json
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import bridge
from bridge.runtime import session

FORMULA = "y ~ I + (1|T)"
PRELUDE = f"import sys; sys.path.insert(0, {str(Path(bridge.__file__).parents[1])!r}); import bridge\n"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and fork")


def sleep_in_r():
    session.call("Sys.sleep", 600)


def test_importing_starts_nothing():
    code = PRELUDE + "from bridge.runtime import session; bridge.lmer; print('rpy2' in sys.modules, session._worker)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False", "None"]


@posix
@pytest.mark.live_r
@pytest.mark.parametrize("mishap", ["crash", "hang", "interrupt"])
def test_an_earlier_fit_survives(trial, monkeypatch, mishap):
    fit = bridge.lmer(FORMULA, trial)
    before, worker = fit.coefficients(), session.worker()
    trial["y"] = 0.0
    with monkeypatch.context() as patch:
        if mishap == "crash":
            threading.Timer(0.2, worker.process.send_signal, [signal.SIGSEGV]).start()
            expected = pytest.raises(bridge.RUnavailable, match="R crashed")
        elif mishap == "hang":
            patch.setenv("IXTRIAL_R_TIMEOUT", "0.2")
            expected = pytest.raises(bridge.RUnavailable, match=r"time limit of 0\.2 seconds")
        else:
            handler = signal.signal(signal.SIGINT, signal.default_int_handler)
            threading.Timer(0.2, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
            expected = pytest.raises(KeyboardInterrupt)
        with expected:
            sleep_in_r()
    if mishap == "interrupt":
        signal.signal(signal.SIGINT, handler)
    assert worker.process.returncode is not None
    assert not Path(worker.folder).exists()
    pd.testing.assert_frame_equal(fit.coefficients(), before, check_exact=True)


@pytest.mark.live_r
def test_threads_get_their_own_answers(trial):
    def intercept(shift):
        return bridge.lmer(FORMULA, trial.assign(y=trial["y"] + shift)).coefficients()["estimate"][0] - shift

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(intercept, range(8))) == pytest.approx([intercept(0)] * 8)


@pytest.mark.live_r
def test_models_are_freed_and_copies_refit(trial):
    def held():
        gc.collect()
        return session._request(session.worker(), "serve_start", ())["held"]

    before = held()
    fit = bridge.lmer(FORMULA, trial)
    table, copy = fit.anova(), pickle.loads(pickle.dumps(fit))
    assert held() == before + 1
    del fit
    assert held() == before
    pd.testing.assert_frame_equal(copy.anova(), table)


@posix
@pytest.mark.live_r
def test_an_unguarded_script_in_a_cluttered_folder_forks_and_is_killed(trial, tmp_path):
    trial.to_pickle(tmp_path / "trial.pickle")
    for module in ("bridge", "queue", "rpy2"):
        (tmp_path / f"{module}.py").write_text("raise SystemExit('shadowed')")
    (tmp_path / ".Rprofile").write_text("file.create('ran'); options(OutDec = ',', digits = 3); quit()")
    (tmp_path / ".Renviron").write_text("LANGUAGE=de\nR_DEFAULT_PACKAGES=NULL\n")
    (tmp_path / ".RData").write_text("not a workspace")
    (tmp_path / "scripts").mkdir()
    (tmp_path / "scripts/analysis.py").write_text(
        PRELUDE
        + f"""
import json, os, signal, subprocess, threading, pandas
fit = bridge.lmer({FORMULA!r}, pandas.read_pickle("trial.pickle"))
if os.fork() == 0:
    print(json.dumps([fit.summary(), bridge.runtime.session.worker().process.pid]), flush=True)
    sys.exit()
os.wait()
worker = bridge.runtime.session.worker()
print(json.dumps([fit.summary(), worker.process.pid]), flush=True)
# A second handle on the reply pipe, which reaches its end only when the worker has gone.
subprocess.Popen(["sh", "-c", "cat <&0 >/dev/null; echo '\\"gone\\"'"], stdin=worker.replies)
threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGKILL]).start()
bridge.runtime.session.call("Sys.sleep", 600)
"""
    )
    run = subprocess.run(
        [sys.executable, "scripts/analysis.py"],
        cwd=tmp_path,
        env=os.environ
        | {"LC_ALL": "C", "HOME": str(tmp_path), "R_LIBS": bridge.runtime.installation.find_r().libraries},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert run.returncode == -signal.SIGKILL, run.stderr
    child, parent, last = map(json.loads, run.stdout.splitlines())
    assert child[0] == parent[0] == bridge.lmer(FORMULA, trial).summary()
    assert child[1] != parent[1]
    assert last == "gone"
    assert not (tmp_path / "ran").exists()


@pytest.mark.live_r
def test_the_worker_outlives_tens_of_thousands_of_vectors():
    data = pd.DataFrame({"y": [math.sin(row) for row in range(400)], "x": list(map(str, range(100))) * 4})
    fit = bridge.lmer("y ~ x + (1|g)", data.assign(g=[row // 50 for row in range(400)]))
    assert {fit.vcov().shape for _ in range(150)} == {(100, 100)}
