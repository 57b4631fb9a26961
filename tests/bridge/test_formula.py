import re

import pytest

from bridge import ModelError
from bridge.formula import check_formula
from bridge.kinds import AOV, LMER

MANY = "+".join(f"x{i}" for i in range(50))


def test_only_safe_names_reach_r():
    checked = check_formula('log(y)~`a"); stop("`*x^2+(0+x||`g h`/é)', LMER.grammar)
    assert checked.safe == "log(v1_) ~ v2_ * v3_ ^ 2 + (0 + v3_ || v4_ / v5_)"
    assert checked.roles == {
        "y": {"response"},
        'a"); stop("': {"fixed"},
        "x": {"fixed", "slope"},
        "g h": {"group"},
        "é": {"group"},
    }


def test_a_column_may_share_a_function_name():
    assert check_formula("y ~ I + I(log) + Error(I)", AOV.grammar).safe == "v1_ ~ v2_ + I(v3_) + Error(v2_)"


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
        ("y ~ x + 1|g", "'|'"),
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
