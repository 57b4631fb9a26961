import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pure
from pure.formula.terms import read_formula
from tests.trials import trial


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("a * b * c", "a b c a:b a:c b:c a:b:c"),
        ("(a + b + c)^2 - b:a", "a b c a:c b:c"),
        ("a / b / c", "a a:b a:b:c"),
        ("b %in% a + a", "a b:a"),
        ("`a b` : log(x) + I(x^2/1e5)", "I(x^2/1e+05) a b:log(x)"),
    ],
)
def test_terms_come_in_rs_order_under_rs_names(right, terms):
    assert " ".join(read_formula(f"y ~ {right}").fixed.labels) == terms


@pytest.mark.parametrize(
    ("right", "intercept"), [("a", True), ("a - 1", False), ("0 + a", False), ("-1 + a + 1", True)]
)
def test_intercept(right, intercept):
    assert read_formula(f"y ~ {right}").fixed.intercept == intercept


def test_random_terms_are_written_out():
    labels = [term.label for term in read_formula("y ~ (x || g) + (1 | a/b/c)").random]
    assert labels == ["(1 | g)", "(0 + x | g)", "(1 | c:(b:a))", "(1 | b:a)", "(1 | a)"]


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ system('ls')", r"system\(\) is not supported"),
        ("cbind(a, b) ~ x", r"cbind\(\) is not supported"),
        ("y ~ a + + ", "at character 11, but has its end"),
        ("y ~ (a + b", "needs '\\)'"),
        ("y ~ a $ b", "character 7"),
        ("y ~ (x > 4)", r"goes inside I\(\)"),
        ("y ~ x * (1|g)", "can only be added"),
        ("y ~ .", "name the columns"),
        ("a + b", "needs an outcome"),
    ],
)
def test_errors_point_at_the_fault(formula, cause):
    with pytest.raises(pure.FormulaError, match=cause):
        read_formula(formula)


DATA = trial("b", sizes=(4, 2, 3, 1)).astype({"I": str}).assign(x=np.sin(np.arange(48)))
ATOMS = st.sampled_from(["I", "T", "B", "x", "y", "0", "1", "2", "`x`", "nobody", "(1|T)", "1e400"])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.tuples(inner, st.sampled_from([*"+++-*/:^|~", "||", " %in% "]), inner).map("".join)
        | st.builds("{}({})".format, st.sampled_from(["", "", "-", "I", "log", "factor", "Error", "offset"]), inner)
    ),
    max_leaves=6,
)


@settings(max_examples=1500, deadline=None, derandomize=True, database=None)
@given(
    st.builds("y ~ {}{}".format, EXPRESSIONS, st.sampled_from(["", " + (1|T)"]))
    | st.builds("{} ~ x + ({}|{})".format, ATOMS, EXPRESSIONS, EXPRESSIONS)
    | st.text("yxIT ~+-*/:^|()`.01e%\\é", max_size=20)
)
@pytest.mark.slow
def test_any_formula_gives_a_result_or_a_clear_error(formula):
    for function in (pure.aov, pure.lmer, pure.multistratum):
        try:
            fit = function(formula, DATA)
            text = fit.tests().to_string() if function is pure.multistratum else fit.summary()
        except pure.ModelError as error:
            text = str(error)
        assert len(text.split()) > 3
