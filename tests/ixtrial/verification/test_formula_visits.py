"""A user's own formula has its visits in the order that `analyse` would give them."""

import numpy as np
import pandas as pd
import pytest

from ixtrial.settings import Settings
from ixtrial.verification.verify import make_job


@pytest.mark.parametrize(
    ("labels", "expected", "is_a_guess"),
    [
        (["Week 2", "Week 10", "Week 26"], ["Week 2", "Week 10", "Week 26"], False),
        (["Day 7", "Week 6", "Month 3"], ["Day 7", "Week 6", "Month 3"], True),
        (["early", "middle", "late"], ["early", "late", "middle"], True),
    ],
)
def test_the_order_of_the_visits(labels, expected, is_a_guess):
    data = pd.DataFrame({"patient": np.arange(20).repeat(3), "visit": labels * 20})
    data["y"] = np.random.default_rng(1).normal(size=len(data))
    job = make_job(data, Settings.of(formula="y ~ visit + (1 | patient)", residual="ar1(visit | patient)"))
    assert list(job.data["visit"].cat.categories) == expected
    assert ("visit-order" in [finding.code for finding in job.findings]) == is_a_guess
