"""A model matrix that is kept by blocks gives the answers of the plain one, and is never filled in with its zeros."""

import numpy as np
import pandas as pd
import pytest

import pure
from pure import blocked
from pure.fits.base import results_of
from pure.matrices import encoding

CENTRES = 13
THERAPISTS = "(1|therapist) + (1|arm:therapist)"
VISITS = "us(visit | patient)"


def trial():
    """Centres are of unequal sizes. Centre 3 has one arm, and centre 5 has no events."""
    generator, size = np.random.default_rng(3), 700
    therapist = (generator.random(size) ** 1.5 * 4 * CENTRES).astype(int)
    centre, batch, base = therapist // 4, generator.integers(0, 4, size), generator.normal(size=size)
    arm = np.where(centre == 3, 0, generator.integers(0, 2, size))
    eta = 0.4 * arm + 0.5 * base + 0.6 * generator.normal(size=4)[batch] + 0.7 * generator.normal(size=52)[therapist]
    eta += 0.7 * generator.normal(size=(52, 2))[therapist, arm]
    columns = {"arm": arm, "centre": centre, "therapist": therapist, "batch": batch, "half": np.arange(size) % 2}
    rows = pd.DataFrame(columns).astype("category").assign(base=base + 100, patient=np.arange(size))
    rows["y"], rows["w"] = eta + generator.normal(size=size), generator.uniform(0.5, 2, size)
    rows["event"] = (eta + generator.logistic(size=size) > 0) * 1
    rows["rare"], rows["count"] = rows["event"] * (centre != 5), generator.poisson(np.exp(eta / 2))
    rows["size"], rows["treated"], rows["carer"] = np.sin(centre), arm * 1.0, np.where(arm, therapist, -1)
    long = rows.merge(pd.DataFrame({"visit": pd.Categorical([1, 2, 3])}), how="cross")
    long["y"] += generator.normal(size=len(long))
    return rows, long[generator.random(len(long)) > 0.15]


ROWS, LONG = trial()
LINEAR = {
    "nested": (f"y ~ arm + centre + base + {THERAPISTS}", {}),
    "interaction": (f"y ~ arm * centre + base + {THERAPISTS}", {"contrasts": {"arm": "sum"}}),
    "by ML": (f"y ~ centre * arm + {THERAPISTS}", {"reml": False}),
    "aliased": ("y ~ size + arm + centre + (1|therapist)", {"weights": "w"}),
    "slopes": ("y ~ 0 + centre + centre:poly(base, 2) + arm + (arm|therapist)", {}),
    "crossing": ("y ~ arm + centre + (1|therapist) + (1|batch) + (1|centre:batch)", {}),
    "only crossing": ("y ~ arm * centre + (1|batch)", {}),
    "partially nested": ("y ~ arm + centre + (0 + treated|carer)", {"residual": "by(arm)"}),
    "variances": (f"y ~ arm + centre + {THERAPISTS}", {"residual": "by(arm)"}),
    "no random term": ("y ~ arm * centre + base", {}),
    "visits": ("y ~ arm * visit + centre + (1|therapist) + (1|therapist:visit)", {"residual": VISITS}),
    "visits alone": ("y ~ arm * visit + arm * centre", {"residual": VISITS}),
}
GENERALISED = {
    "nested": (f"event ~ arm * centre + base + {THERAPISTS}", {"family": "binomial"}),
    "separated": (f"rare ~ arm + centre + base + {THERAPISTS}", {"family": "binomial"}),
    "probit": ("event ~ arm + centre + (arm|therapist)", {"family": "binomial", "link": "probit"}),
    "quadrature": ("count ~ arm + centre + (1|therapist)", {"family": "poisson", "nagq": 7}),
    "partially nested": ("event ~ arm + centre + (0 + treated|carer)", {"family": "binomial", "nagq": 5}),
    "two coarser": (
        f"count ~ arm * half + centre + {THERAPISTS} + (1|half:therapist) + (1|arm:half:therapist)",
        {"family": "poisson"},
    ),
    "crossing": ("event ~ arm + centre + (1|therapist) + (1|batch)", {"family": "binomial"}),
    "no random term": ("rare ~ arm + centre + base", {"family": "binomial"}),
}


def linear_tables(formula, options):
    data = LONG if options.get("residual") == VISITS else ROWS
    fit = (pure.lmer if "|" in formula or "residual" in options else pure.lm)(formula, data, **options)
    tables = [fit.coefficients(), *map(fit.anova, (1, 2, 3)), fit.ls_means("arm"), fit.variance_components()]
    if options.get("reml", True):
        tables.append(fit.anova(ddf="kenward-roger"))
    if "|" in formula:
        tables += [fit.ranova(reduce_terms=False), fit.random_effects()]
    return fit, [*tables, fit.fitted().to_frame()]


def generalised_tables(formula, options):
    fit = (pure.glmer if "|" in formula else pure.glm)(formula, ROWS, **options)
    tables = [fit.coefficients(ddf="design"), fit.anova(ddf="design"), fit.variance_components()]
    if "|" in formula:
        tables.append(fit.random_effects())
    return fit, [*tables, fit.marginal_means("arm", "difference"), fit.fitted().to_frame()]


def assert_same_both_ways(monkeypatch, tables_of, model, tolerance):
    monkeypatch.setattr(encoding, "LEAST_BLOCKED_WORK", 0)
    fit, tables = tables_of(*model)
    monkeypatch.setattr(encoding, "LEAST_BLOCKS", 1000)
    plain, expected = tables_of(*model)
    assert [isinstance(results_of(each).model.fixed.matrix, blocked.Blocked) for each in (fit, plain)] == [True, False]
    assert (fit.converged, fit.notes) == (True, plain.notes)
    assert fit.criterion == pytest.approx(plain.criterion, rel=1e-12)
    for ours, theirs in zip(tables, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_model_has_the_plain_matrixs_answers(monkeypatch, name):
    assert_same_both_ways(monkeypatch, linear_tables, LINEAR[name], 1e-8)


@pytest.mark.parametrize("name", GENERALISED)
def test_a_generalised_model_has_the_plain_matrixs_answers(monkeypatch, name):
    """The Hessian has about eight digits, and the search stops within 3e-7 standard errors of the optimum."""
    assert_same_both_ways(monkeypatch, generalised_tables, GENERALISED[name], 1e-6)


@pytest.mark.parametrize(
    ("tables_of", "model"),
    [
        *((linear_tables, LINEAR[name]) for name in ("interaction", "partially nested", "no random term")),
        *((generalised_tables, GENERALISED[name]) for name in ("nested", "partially nested", "separated")),
    ],
)
def test_the_limit_on_entries_counts_only_those_that_are_kept(monkeypatch, tables_of, model):
    monkeypatch.setattr(blocked, "MAX_ENTRIES", 10 * len(ROWS))
    monkeypatch.setattr(encoding, "LEAST_BLOCKED_WORK", 0)
    assert tables_of(*model)[0].converged
    monkeypatch.setattr(encoding, "LEAST_BLOCKS", 1000)
    with pytest.raises(pure.ModelError, match="the limit is 7,000 entries"):
        tables_of(*model)


def test_the_limit_on_columns_counts_the_intercept():
    data = pd.DataFrame({"y": np.sin(np.arange(4002)), "centre": pd.Categorical(np.arange(4002) // 2)})
    with pytest.raises(pure.ModelError, match="has 2,001 columns; the limit is 2,000"):
        pure.lm("y ~ centre", data)
