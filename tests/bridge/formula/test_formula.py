import re
from collections import defaultdict

import pytest

from bridge import ModelError
from bridge.columns import NUMBERS, TEXT
from bridge.fits.inputs.kinds import AOV, LMER
from bridge.formula.expressions import title
from bridge.formula.grammar import check_formula
from bridge.formula.variables import Variables

MANY = "+".join(f"x{i}" for i in range(50))


def in_safe_names(formula, kind):
    variables = Variables(defaultdict(lambda: NUMBERS, a=TEXT), set(), takes_events=False)
    return variables.safe_formula(check_formula(formula, kind.grammar)), variables


def test_only_safe_names_reach_r():
    safe, variables = in_safe_names("""log(y)~`a"); stop("`*x^2+I(a=='"); stop("')+(0+x||`g h`/é)""", LMER)
    assert safe == "f1_ ~ v2_ * v3_ ^ 2 + f2_ + (0 + v3_ || v5_ / v6_)"
    assert [each.column for each in variables.uses] == ["y", 'a"); stop("', "x", "a", "g h", "é"]
    assert [(each.expression, each.strings) for each in variables.computed] == [
        ("log(v1_)", ()),
        ("has_label(v4_, c(s1_))", ('"); stop("',)),
    ]


def test_names_in_any_script_need_no_backticks():
    checked = check_formula("परिणाम ~ กลุ่ม + log(आयु)", AOV.grammar)
    assert [title(each.node) for each in checked.appearances] == ["परिणाम", "กลุ่ม", "log(आयु)"]


def test_a_column_may_share_a_function_name():
    assert in_safe_names("y ~ I + I(log) + Error(C)", AOV)[0] == "v1_ ~ v2_ + f1_ + Error(v4_)"


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ bs(x, 2) + (1|g)", "bs()"),
        ("y ~ x > 3 + (1|g)", "use I()"),
        ("y > 3 ~ x + (1|g)", "use I()"),
        ("y ~ I(x <- 3) + (1|g)", "'<-'"),
        ("y ~ I(1 < x < 3) + (1|g)", "chained"),
        ("y ~ poly(x, 21) + (1|g)", "from 1 to 20"),
        ("y ~ poly(x, z) + (1|g)", "degree must be"),
        ("y ~ ns(x, intercept = TRUE) + (1|g)", "unknown argument 'intercept'"),
        ("y ~ scale(x, `T`) + (1|g)", "center must be"),
        ("y ~ C(x, SAS) + (1|g)", "contr must be"),
        ("y ~ relevel(a) + (1|g)", "needs ref"),
        ("y ~ I(x %in% c(z)) + (1|g)", "can hold only"),
        ("log(y) ~ log(y) + (1|g)", "also be a fixed term"),
        pytest.param("y ~ I(" + "!" * 5000 + "x) + (1|g)", "50 deep", id="negations"),
        ("y ~ I(`stop`(1)) + (1|g)", "stop()"),
        ("y ~ base::log(x) + (1|g)", "'::'"),
        ("y ~ log(x, 2, 3) + (1|g)", "too many arguments"),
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
