"""Every number that `analyse` gives is one that `verify` compares, or one that it lists as not verified."""

import re
from decimal import Decimal

import numpy as np
import pytest

import ixtrial
from tests.trials import ROOT, partially_nested, trial, with_events

pytestmark = pytest.mark.live_r

TRIALS = {
    "orthogonal": (trial("b", 3, sizes=(4, 2, 3, 1)), {"adjust": "holm"}),
    "a covariate": (ROOT / "examples" / "three-arms.csv", {"covariates": "baseline", "adjust": "holm"}),
    "untreated": (partially_nested("b", 2, sizes=(4, 3, 2, 1), dropout=0.1), {"fixed": "batch"}),
    "least squares": (trial("c", 3), {"therapist": False, "batch": False, "fixed": "centre"}),
    "visits": (ROOT / "examples" / "visits.csv", {"visit": "month", "baseline": "baseline"}),
    "binary": (with_events(trial("a", 3, sizes=(6, 10, 1, 1))), {"adjust": "holm"}),
}
COUNTED = "caseloads", "left_out", "short_cells", "attendance", "patterns", "events"


@pytest.mark.parametrize("name", TRIALS)
def test_every_number(name):
    data, options = TRIALS[name]
    result, check = ixtrial.analyse(data, backend="pure", **options), ixtrial.verify(data, **options)
    assert check.verdict == "agree"
    verified, listed = check.table["pure"].to_numpy(float), " ".join(check.to_dict()["not_checked"])
    for table, rows in result.tables.items():
        values = rows.select_dtypes("number").stack().dropna()
        assert table in COUNTED or values[~values.isin(verified)].empty, table

    variances = result.variance_components["variance"]
    arms = len(result.means)
    made_once = {
        "share of the total": 100 * variances / variances.sum(),
        "weights of the contrasts": [weight for k in range(1, arms) for weight in (1 / k, -1)],
        "criterion under treatment coding": map(float, re.findall(r"which is (\S+) under", str(result))),
        "events and totals": [*result.events["observed"], *100 * result.events["observed"]],
        "percentage points": (100 * result.marginal_differences.select_dtypes("number")).stack(),
    }
    known = np.array([*verified, *(v for words, values in made_once.items() if words in listed for v in values)])
    assert "Counted once" in listed
    assert "quoted in notes" in listed
    # Whole numbers are counts and labels.
    shown = re.sub(r"\nNotes\n=+\n.*?\n\n", "", str(result), flags=re.DOTALL)
    printed = re.findall(r"(?<![<\w.])-?\d+\.\d+(?:e[-+]\d+)?", shown)
    assert len(printed) > 40
    half = np.array([0.5001 * 10.0 ** Decimal(number).as_tuple().exponent for number in printed])
    is_known = (np.abs(np.array(printed, float)[:, None] - known) <= half[:, None]).any(axis=1)
    assert [number for number, found in zip(printed, is_known, strict=True) if not found] == []
