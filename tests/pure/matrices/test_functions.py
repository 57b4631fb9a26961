"""A formula's functions, against columns that were made by hand."""

import numpy as np
import pandas as pd
import pytest

import pure
from tests.trials import fault

DATA = pd.read_csv(fault("small.csv"))
GAPPED = DATA.assign(y=DATA["y"].mask(DATA["x"] > 65), x=DATA["x"].mask(DATA.index % 20 == 0))


def estimates(right, data=DATA):
    return pure.lm(f"y ~ {right}", data).coefficients().set_index("term")["estimate"]


@pytest.mark.parametrize(
    ("written", "by_hand"),
    [
        ("scale(x)", lambda d: (d["x"] - d["x"].mean()) / d["x"].std()),
        ("scale(x, scale = FALSE)", lambda d: d["x"] - d["x"].mean()),
        ("scale(x, 50, 10)", lambda d: (d["x"] - 50) / 10),
        ("scale(x, center = F)", lambda d: d["x"] / np.sqrt((d["x"] ** 2).sum() / (d["x"].count() - 1))),
        ("I((x - mean(x))**2/sd(x))", lambda d: (d["x"] - d["x"].mean()) ** 2 / d["x"].std()),
        ("log(base = 2, x)", lambda d: np.log2(d["x"])),
        ("I(x > median(x))", lambda d: (d["x"] > d["x"].median()).mask(d["x"].isna()).astype(float)),
        ("I(t * (a == 'B' | !s != 'f'))", lambda d: d["t"] * ((d["a"] == "B") | (d["s"] == "f"))),
        ("I(t %in% c(1, 3) & a != 'A')", lambda d: 1.0 * (d["t"].isin([1, 3]) & (d["a"] != "A"))),
    ],
)
def test_a_function_sees_the_rows_that_the_fit_leaves_out(written, by_hand):
    assert list(estimates(written, GAPPED)) == pytest.approx(list(estimates("z", GAPPED.assign(z=by_hand))), rel=1e-9)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("as.factor(s)", ["as.factor(s)m"]),
        ("C(a, Sum)", ["C(a, Sum)1", "C(a, Sum)2"]),
        ("relevel(a,ref='B')", ['relevel(a, ref = "B")A', 'relevel(a, ref = "B")C']),
        ("relevel(a, 3)", ["relevel(a, 3)A", "relevel(a, 3)B"]),
        ("interaction(s, t > 1)", [f"interaction(s, t > 1){level}" for level in ("m.FALSE", "f.TRUE", "m.TRUE")]),
        ("poly(x,1) + splines::ns(t, df=2)", ["poly(x, 1)", "splines::ns(t, df = 2)1", "splines::ns(t, df = 2)2"]),
        ("I(x**2)", ["I(x^2)"]),
    ],
)
def test_names(right, names):
    assert list(estimates(right).index[1:]) == names


@pytest.mark.parametrize("term", ["scale(x)", "poly(x, 3)", "ns(x, 4)", "I(x - mean(x))", "relevel(a, 'C')"])
def test_new_rows_get_the_bases_of_the_fit(term):
    fit = pure.lmer(f"y ~ s * {term} + (1|g)", DATA)
    assert list(fit.predict(DATA.head(3))) == pytest.approx(list(fit.fitted().head(3)))


def test_orthogonal_polynomials_keep_their_digits_far_from_zero():
    near, far = estimates("poly(t, 3)"), estimates("poly(t, 3)", DATA.assign(t=DATA["t"] + 2.0**30))
    assert list(far) == pytest.approx(list(near), rel=1e-6)


def test_a_natural_spline_is_straight_beyond_its_knots():
    predicted = pure.lm("y ~ ns(x, 4)", DATA).predict({"x": [DATA["x"].max() + 10 * step for step in range(4)]})
    assert np.diff(predicted, 2) == pytest.approx(0, abs=1e-9)
    assert np.diff(predicted)[0] != pytest.approx(0, abs=1e-3)


def test_a_boolean_outcome_is_zero_and_one():
    data = DATA.assign(high=DATA["y"] > 15)
    expected = pure.lmer("high ~ a + (1|g)", data.astype({"high": float})).coefficients()
    for outcome in ("high", "I(y > 15)"):
        pd.testing.assert_frame_equal(pure.lmer(f"{outcome} ~ a + (1|g)", data).coefficients(), expected)


@pytest.mark.parametrize("name", ["आयु", "อายุ", "年齢", "a\u0302ge", "возраст_1", "سِنّ"])
def test_a_bare_name_in_any_script(name):
    assert estimates(name, DATA.rename(columns={"x": name}))[name] == estimates("x")["x"]


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("I(a == 'b')", 'a is never "b"; it has A, B, C'),
        ("I(a > 'A')", "arithmetic on a factor"),
        ("I(1 < x < 5)", "chains two comparisons"),
        ("I(x<-1)", "with a space"),
        ("I(a = 'A')", "no argument 'a'"),
        ("I(x %in% t)", "takes constants"),
        ("I(log(t - 1) > 0)", "not a number in some rows"),
        ("relevel(t, 1)", "holds numbers"),
        ("relevel(a, 'D')", "one of A, B, C"),
        ("relevel(a)", "'ref'"),
        ("poly(t, 9)", "more distinct values"),
        ("poly(x, t)", "degree must be a whole number"),
        ("log(poly(x, 2))", "several columns"),
        ("ns(t, 20)", "must differ from each other"),
        ("scale(x - x)", "no spread"),
        ("mean(x)", "is one number"),
        ("C(a, system)", "treatment or sum"),
        ("'x'", "backticks"),
        ("I(__import__('os'))", "needs a column name"),
    ],
)
def test_refusals_name_the_cause(right, cause):
    with pytest.raises(pure.ModelError, match=cause):
        estimates(right)


def test_combinations_are_never_merged_by_their_labels():
    data = DATA.assign(p=np.where(DATA["s"] == "m", "a.b", "a"), q=np.where(DATA["s"] == "m", "c", "b.c"))
    with pytest.raises(pure.ModelError, match="would have one label"):
        estimates("interaction(p, q)", data)
