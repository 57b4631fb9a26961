"""`pure` as a stand-in for lmerTest, on the data that R's packages ship and on random models."""

import numpy as np
import pandas as pd
import pytest

import bridge
import ixtrial
import pure
from tests.awkward_models import awkward_model
from tests.cross_validation.random_models import random_model
from tests.trials import LMER, SUM, trial

pytestmark = pytest.mark.live_r

PACKAGES = {"ham": "lmerTest", "carrots": "lmerTest", "TVbo": "lmerTest", "CO2": "datasets"}
KR = {"ddf": "kenward-roger"}
MODELS = [
    ("sleepstudy", "Reaction ~ Days + (Days | Subject)", {}),
    ("sleepstudy", "Reaction ~ Days + (Days | Subject)", {"reml": False}),
    ("sleepstudy", "Reaction ~ Days + (Days | Subject)", KR),
    ("sleepstudy", "Reaction ~ Days + (Days || Subject)", {}),
    ("sleepstudy", "Reaction ~ Days + (0 + Days | Subject)", {}),
    ("sleepstudy", "log(Reaction) ~ Days + I(Days^2) + sqrt(Days) + (1 | Subject)", {}),
    ("sleepstudy", "Reaction ~ 0 + factor(Days) + (1 | Subject)", {}),
    ("sleepstudy", "Reaction ~ 0 + (1 | Subject)", {}),
    ("Dyestuff", "Yield ~ 1 + (1 | Batch)", {}),
    ("Dyestuff2", "Yield ~ 1 + (1 | Batch)", {}),
    ("Dyestuff2", "Yield ~ 1 + (1 | Batch)", KR),
    ("Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", {}),
    ("Pastes", "strength ~ 1 + (1 | batch/cask)", {}),
    ("cake", "angle ~ recipe * temperature + (1 | recipe:replicate)", {"contrasts": {"temperature": "poly"}}),
    ("cake", "angle ~ recipe / temp + (1 | recipe:replicate)", {"contrasts": {"recipe": "helmert"}, **KR}),
    ("cake", "angle ~ recipe + temperature + temp + (1 | replicate/recipe)", {}),
    ("ham", "Informed.liking ~ (Product + Information + Gender)^2 - Product:Gender + Age + (1 | Consumer)", {}),
    ("ham", "Informed.liking ~ Product * Information + (1 | Consumer) + (1 | Consumer:Product)", KR),
    ("carrots", "Preference ~ sens2 * Homesize + Age + (1 + sens2 | Consumer) + (1 | Product)", {}),
    ("TVbo", "Colourbalance ~ TVset * Picture + (0 + TVset | Assessor) + (1 | Assessor:Picture)", {}),
    ("TVbo", "Sharpness ~ TVset + (1 | Assessor:TVset)", {"contrasts": {"TVset": {"first": [2, -1, -1]}}}),
    ("TVbo", "Noise ~ TVset * Picture + Error(Assessor / TVset)", {}),
]


def data_set(name):
    return bridge.dataset(name, PACKAGES.get(name, "lme4"))


@pytest.mark.parametrize(("name", "formula", "options"), MODELS, ids=[model[0] for model in MODELS])
def test_rs_own_data_sets(name, formula, options):
    check = ixtrial.verify(data_set(name), formula=formula, **options)
    assert check.verdict == "agree", check


@pytest.mark.parametrize("number", range(40))
def test_random_formulas_and_layouts(number):
    data, formula, options = random_model(number)
    check = ixtrial.verify(data, formula=formula, **options)
    assert check.verdict == "agree", (formula, options, check)


@pytest.mark.parametrize("design", "abc")
def test_kenward_roger_from_analyse(design):
    check = ixtrial.verify(trial(design, 3, dropout=0.15), **KR)
    assert check.verdict == "agree", check


def both(formula, data, **options):
    return pure.lmer(formula, data, **options), bridge.lmer(formula, data, **options, optimiser="tight")


def same(first, second, rtol=1e-4):
    pd.testing.assert_frame_equal(first, second, rtol=rtol, atol=0, check_dtype=False)


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("joint", [True, False])
def test_contest_for_any_rows(joint, ddf):
    fits = both(LMER["b"], trial("b", 4, dropout=0.2), contrasts=SUM)
    rows = {"a": [0, 1, 2, -1], "b": [1, 0, 0, 3], "a + b": [1, 1, 2, 2]}
    same(*(fit.contest(rows, joint, rhs=[0, 11, 11], ddf=ddf) for fit in fits))


def test_a_test_that_holds_only_at_a_reference_level_says_so():
    fit = pure.lmer("angle ~ recipe / temperature + (1 | replicate)", data_set("cake"))
    fit.anova(1)
    assert not fit.notes
    fit.anova(3)
    assert "tests of recipe hold where" in fit.notes[0]


def test_means_of_empty_cells_are_marked():
    data = data_set("TVbo").query("not (TVset == 'TV2' and Picture == '3')")
    ours, theirs = both("Noise ~ TVset * Picture + (1 | Assessor)", data)
    for term in ("TVset", "TVset:Picture"):
        for pairwise in (False, True):
            assert not ours.ls_means(term, pairwise)["estimable"].all()
            same(ours.ls_means(term, pairwise), theirs.ls_means(term, pairwise), rtol=1e-3)


def test_fitted_values_predictions_and_information_criteria():
    data = data_set("sleepstudy").assign(w=lambda d: 1 + d["Days"] % 3, base=lambda d: np.sin(d.index) * 9)
    data.loc[5, "Reaction"] = np.nan
    ours, theirs = both("Reaction ~ Days + (Days | Subject)", data, weights="w", offset="base")
    new = pd.DataFrame({"Days": [0.5, 12, np.nan, 3], "Subject": ["308", "372", "309", "new"], "base": [1, 2, 3, 4]})
    for ask in (
        lambda fit: fit.fitted(),
        lambda fit: fit.residuals(),
        lambda fit: fit.predict(random=False),
        lambda fit: fit.predict(new, allow_new_levels=True),
        lambda fit: fit.predict(new.drop(columns="Subject"), random=False),
    ):
        pd.testing.assert_series_equal(ask(ours), ask(theirs), rtol=0, atol=1e-4 * 30, check_names=False)
    assert (ours.aic, ours.bic) == pytest.approx((theirs.aic, theirs.bic), abs=1e-6)
    assert ours.vcov() == pytest.approx(theirs.vcov(), rel=1e-4)
    same(ours.correlations(), theirs.correlations())
    with pytest.raises(pure.ModelError, match="new level 'new'"):
        ours.predict(new)


def test_likelihood_ratio_comparison():
    data = data_set("sleepstudy")
    larger, smaller = both("Reaction ~ Days + (Days | Subject)", data), both("Reaction ~ 1 + (1 | Subject)", data)
    same(larger[0].compare(smaller[0]), larger[1].compare(smaller[1]), rtol=1e-6)
    with pytest.raises(pure.ModelError, match="outcomes differ"):
        larger[0].compare(pure.lmer("Reaction ~ 1 + (1 | Subject)", data.iloc[1:]))


@pytest.mark.parametrize("engine", [pure, bridge])
@pytest.mark.parametrize(
    "formula",
    [
        "Reaction ~ Days",
        "Reaction ~ Days + (1 | Subject:Days)",
        "Reaction ~ Days + (factor(Days) | Subject)",
        "Reaction ~ Days + (1 | one)",
        "Subject ~ Days + (1 | Subject)",
    ],
)
def test_models_that_lme4_refuses(engine, formula):
    with pytest.raises(engine.ModelError):
        engine.lmer(formula, data_set("sleepstudy").assign(one="a"))


@pytest.mark.parametrize("engine", [pure, bridge])
def test_generalised_models_are_refused_by_name(engine):
    with pytest.raises(engine.ModelError, match=r"Generalised linear mixed models .*binomial"):
        engine.lmer(LMER["a"], trial("a"), family="binomial")


def test_kenward_roger_with_weights_against_r_on_premultiplied_data():
    data = data_set("sleepstudy").assign(w=lambda d: 1 + d.index % 4)
    formula, root = "Reaction ~ Days + (1 | Subject)", np.sqrt(data["w"])
    ours = pure.lmer(formula, data, weights="w").coefficients(**KR)
    scaled = data.assign(Reaction=data["Reaction"] * root, Days=data["Days"] * root, root=root)
    theirs = bridge.lmer("Reaction ~ 0 + root + Days + (0 + root | Subject)", scaled, optimiser="tight").coefficients(
        **KR
    )
    same(ours[["estimate", "std_error", "df"]], theirs[["estimate", "std_error", "df"]])
    same(ours, bridge.lmer(formula, data, weights="w", optimiser="tight").coefficients(**KR))


@pytest.mark.parametrize("number", [99, 323, 646])
def test_few_groups_with_two_optima(number):
    # From its usual start, pure reaches the worse optimum of each of these, and R the better.
    data, formula, reml = awkward_model(number)
    ours, theirs = both(formula, data, reml=reml)
    assert ours.criterion == pytest.approx(theirs.criterion, abs=1e-6)
    assert "more than one peak" in ours.notes[0]


def test_a_perfect_correlation_is_not_called_a_variance_of_zero():
    ours, theirs = both("uptake ~ log(conc) + Type + (log(conc) | Plant)", data_set("CO2"))
    assert theirs.correlations()["correlation"].item() == pytest.approx(-1)
    assert ours.notes == ["Boundary (singular) fit: the effects within Plant are perfectly correlated."]


def test_r_a_hair_short_of_the_optimum_is_no_disagreement():
    # With the levels in this order R 4.2 stops 3e-7 above the optimum, and one prediction is outside its tolerance.
    data = data_set("CO2").astype(dict.fromkeys(["Plant", "Type", "Treatment"], str))
    check = ixtrial.verify(data, formula="uptake ~ Type / Treatment + conc + (conc | Plant)")
    assert check.verdict == ("agree" if (check.table["status"] == "agree").all() else "inconclusive")


def test_ranova_without_fixed_effects_compares_models_without_them():
    data = data_set("sleepstudy")
    ours, theirs = both("Reaction ~ 0 + (Days | Subject)", data)
    smaller = bridge.lmer("Reaction ~ 0 + (1 | Subject)", data, optimiser="tight")
    assert list(ours.ranova().loc[0, ["df", "statistic"]]) == pytest.approx([2, smaller.criterion - theirs.criterion])
