"""Running out of memory is said in a sentence, and is not taken for bad input or for a fault in ixtrial."""

from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest

import bridge
import pure
from bridge.runtime import session
from ixtrial.errors import OUT_OF_MEMORY
from tests.command import ixtrial_command
from tests.trials import ROOT

DATA = ROOT / "examples" / "three-arms.csv"


@pytest.fixture
def greedy_engine(monkeypatch):
    monkeypatch.setattr(pure, "lmer", lambda *_, **__: np.empty(2**58))


def test_the_command_says_so(greedy_engine):
    done = ixtrial_command("analyse", DATA, "--backend", "pure")
    assert (done.returncode, done.stderr.split()) == (3, f"Error: {OUT_OF_MEMORY}".split())


def test_a_plans_report_says_so(greedy_engine, tmp_path):
    (tmp_path / "plan.toml").write_text('[[analysis]]\nname = "Main"\n')
    done = ixtrial_command("run", tmp_path / "plan.toml", DATA, "--backend", "pure", "--out", tmp_path / "out")
    assert done.returncode == 3
    assert f"This analysis failed. {OUT_OF_MEMORY}" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("words", ["cannot allocate vector of size 7.5 Gb", "vector memory exhausted (limit reached?)"])
def test_in_r_it_is_no_fault_of_the_model(monkeypatch, words):
    worker = SimpleNamespace(models=set(), exchange=lambda *_: {"error": [words], "notes": []})
    monkeypatch.setattr(session, "worker", lambda: worker)
    monkeypatch.setattr(session, "_released", deque())
    with pytest.raises(bridge.RUnavailable, match="R ran out of memory"):
        session.call("serve_fit")
