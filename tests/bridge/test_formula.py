import re

import pytest

from bridge import ModelError
from bridge.formula import check_formula, safe_name
from bridge.kinds import AOV, LMER

MANY = "+".join(f"x{i}" for i in range(50))


def in_safe_names(formula, kind):
    checked = check_formula(formula, kind.grammar)
    titles = list(dict.fromkeys(use.title for use in checked.uses))
    return checked.safe({use: safe_name(titles.index(use.title)) for use in checked.uses}), checked.uses


def test_only_safe_names_reach_r():
    safe, uses = in_safe_names('log(y)~`a"); stop("`*x^2+(0+x||`g h`/é)', LMER)
    assert safe == "log(v1_) ~ v2_ * v3_ ^ 2 + (0 + v3_ || v4_ / v5_)"
    assert [(use.column, use.role) for use in uses] == [
        *[("y", "response"), ('a"); stop("', "fixed"), ("x", "fixed")],
        *[("x", "slope"), ("g h", "group"), ("é", "group")],
    ]


def test_a_column_may_share_a_function_name():
    assert in_safe_names("y ~ I + I(log) + Error(I)", AOV)[0] == "v1_ ~ v2_ + I(v3_) + Error(v2_)"


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ poly(x, 2) + (1|g)", "poly()"),
        ("y ~ I(`stop`(1)) + (1|g)", "stop()"),
        ("y ~ base::log(x) + (1|g)", "'::'"),
        ("y ~ log(x, 2) + (1|g)", "','"),
        ("y ~ x %o% z + (1|g)", "'%o%'"),
        ("y ~ . + (1|g)", "'.'"),
        ("y ~ (log)(x) + (1|g)", "'('"),
        ("y ~ x + (1|g", "ends"),
        ("~ x + (1|g)", "response"),
        ("y ~ x", "random term"),
        ("y ~ x + Error(g)", "Error()"),
        ("y ~ x*(1|g)", "added"),
        ("y ~ x - (1|g)", "added"),
        ("y ~ (1|g):x", "added"),
        pytest.param("y ~ " + "x+" * 5000 + "(1|g)", "10,000 characters", id="long"),
        pytest.param("y ~ " + "(" * 51 + "x" + ")" * 51, "50 deep", id="deep"),
        pytest.param("y ~ " + "(" * 17 + "x" + ")" * 17 + " + (1|g)", "16 deep", id="deep for lme4"),
        pytest.param("y ~ " + "-" * 5000 + "x + (1|g)", "16 deep", id="signs"),
        pytest.param(f"y ~ ({MANY})^50 + (1|g)", "1,000 terms", id="power"),
        pytest.param(f"y ~ {MANY.replace('+', '*')} + (1|g)", "1,000 terms", id="product"),
    ],
)
def test_refusals_name_the_cause(formula, cause):
    with pytest.raises(ModelError, match=re.escape(cause)):
        check_formula(formula, LMER.grammar)
