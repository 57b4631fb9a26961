"""Where lmerTest's own least-squares means go wrong, and `bridge` puts them right."""

from itertools import combinations, product

import pandas as pd
import pytest

import bridge
import pure
from tests.trials import trial

pytestmark = pytest.mark.live_r


def test_means_do_not_depend_on_a_partial_set_of_contrasts():
    data, contrasts = trial("a", 4), {"I": {"first two": [1, -1, 0, 0]}}
    for engine in (pure, bridge):
        means = engine.lmer("y ~ I + (1|T)", data, contrasts).ls_means("I")["estimate"]
        assert list(means) == pytest.approx(list(data.groupby("I")["y"].mean()))


def test_no_difference_that_needs_an_empty_cell_is_estimable():
    data = trial("b", 3, sizes=(4, 1, 3, 1)).astype({"I": str, "B": str})
    for empty in combinations(product("123", "123"), 2):
        rows = data[~pd.MultiIndex.from_frame(data[["I", "B"]]).isin(empty)]
        whole = [arm not in [cell[0] for cell in empty] for arm in "123"]
        for engine in (pure, bridge):
            estimable = engine.lmer("y ~ I * B + (1|T)", rows).ls_means("I", pairwise=True)["estimable"]
            assert list(estimable) == [first and second for first, second in combinations(whole, 2)], empty
