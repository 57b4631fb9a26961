"""Many fixed centres: what is refused is refused before any fit, and `auto` does not wait for R."""

import numpy as np
import pandas as pd
import pytest

import ixtrial
import pure
from pure import blocked


def trial(centres, size):
    patient = np.arange(size)
    columns = {"arm": patient % 2, "centre": patient // 2 % centres, "batch": patient // 2 // centres % 3}
    return pd.DataFrame(columns).assign(y=np.random.default_rng(0).normal(size=size))


@pytest.fixture
def no_fit(monkeypatch):
    for function in ("lm", "lmer"):
        monkeypatch.setattr(pure, function, lambda *_, **__: pytest.fail("a model was fitted"))


def test_too_many_columns_are_refused_before_any_fit(no_fit):
    with pytest.raises(pure.ModelError, match="2,001 columns; the limit is 2,000"):
        ixtrial.analyse(trial(2000, 8000), therapist=False, batch=False, fixed="centre", backend="pure")


def test_so_is_the_interactions_model_if_only_that_is_too_large(no_fit, monkeypatch):
    monkeypatch.setattr(blocked, "MAX_ENTRIES", 2_000_000)
    with pytest.raises(pure.ModelError, match="200 columns for each of 12,000 rows"):
        ixtrial.analyse(trial(100, 12_000), therapist=False, fixed="centre", backend="pure")


def test_auto_does_not_wait_for_r():
    analysis = ixtrial.analyse(trial(100, 3000), therapist=False, batch=False, fixed="centre")
    assert "because R is slow on a model of this kind and size" in " ".join(str(analysis).split())
