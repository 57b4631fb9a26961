"""The kinds of model, each described once. This is also the project's one list of the engines' table methods."""

from collections.abc import Callable
from dataclasses import dataclass, field

from bridge.fits.inputs import options
from bridge.fits.inputs.arguments import Checks, GeneralisedChecks
from bridge.fits.inputs.options import Options
from bridge.formula.grammar import Grammar
from bridge.formula.term_reader import Part
from r_scripts import names_in

_SHARED_SOURCES = (
    *("packages/paper", "runtime/session", "runtime/names", "runtime/model", "runtime/variables", "runtime/vectors"),
    *("runtime/tables", "methods/learning", "methods/p_values"),
)


@dataclass(frozen=True)
class Kind:
    name: str
    """Of the engines' function. `ask`, in r_scripts/runtime/model.R, finds its methods in R by this."""
    sources: tuple[str, ...]
    """The files of r_scripts that it needs, besides those that every kind does."""
    grammar: Grammar
    check_options: Callable[..., Options]
    tables: tuple[str, ...]
    """The methods of its fits that a script can make a table of."""
    checks: Checks = field(default_factory=Checks)


AOV = Kind(
    name="aov",
    sources=("packages/aov",),
    grammar=Grammar(refuses={Part.RANDOM: "aov takes Error() strata, not random terms such as (1|g)"}),
    check_options=Options,
    tables=("table", "coefficients", "means"),
)

MULTISTRATUM = Kind(
    name="multistratum",
    sources=("packages/aov", "methods/multistratum", "methods/means/adjustments", "methods/means/dunnett"),
    grammar=Grammar(
        refuses={Part.STRATA: "multistratum takes random terms such as (1|g), not Error()"},
        needs={Part.RANDOM: "multistratum needs at least one random term, such as (1|g)"},
        read_by_lme4=True,
    ),
    check_options=Options,
    tables=("tests", "variance_components", "differences", "contrasts"),
)

_REGRESSION_SOURCES = (
    *("packages/lmer", "runtime/factors", "methods/random_terms", "methods/estimates", "methods/simulation"),
    *("methods/likelihood_ratio", *names_in("methods/means")),
)
_LM_SOURCES = ("packages/lm", "packages/type_3", "methods/lm_hypotheses")
_PROFILE_SOURCES = ("methods/profile/profile", "methods/profile/profile_parameters")
_LINEAR_SOURCES = (*_REGRESSION_SOURCES, "methods/given", "methods/linear/standardised", "methods/linear/predictions")
_REGRESSION_TABLES = (
    *("criterion", "coefficients", "ls_means", "trends", "anova", "contest", "variance_components", "correlations"),
    *("random_effects", "confint", "predict", "refit"),
)
_LINEAR_TABLES = (*_REGRESSION_TABLES, "ranova", "standardised")
_GENERALISED_TABLES = (*_REGRESSION_TABLES, "marginal_means", "dispersion")
_MIXED_TABLES = ("icc", "r2", "coef")

LMER = Kind(
    name="lmer",
    sources=(
        *("packages/lmer_tests", "packages/ranova", "packages/row_effects", "packages/patient_effects"),
        *(*_LINEAR_SOURCES, "methods/search", *names_in("methods/lmer")),
        *(*_PROFILE_SOURCES, "methods/profile/profile_linear"),
    ),
    grammar=Grammar(
        refuses={Part.STRATA: "lmer takes random terms such as (1|g), not Error()"},
        needs={Part.RANDOM: "lmer needs at least one random term, such as (1|g); lm fits a model that has none"},
        read_by_lme4=True,
    ),
    check_options=options.lmer,
    tables=(*_LINEAR_TABLES, *_MIXED_TABLES, "intraclass"),
)

LM = Kind(
    name="lm",
    sources=(*_LM_SOURCES, *_LINEAR_SOURCES, "methods/linear/lm_tests"),
    grammar=Grammar(
        refuses={
            Part.RANDOM: "lm takes no random terms such as (1|g); lmer fits them",
            Part.STRATA: "lm takes no Error() strata; aov fits them",
        },
        # Its means and type III hypotheses come from lmerTest.
        read_by_lme4=True,
    ),
    check_options=options.lm,
    tables=_LINEAR_TABLES,
)

# Their means and hypotheses are those of a linear model with the same fixed terms.
_GENERALISED_SOURCES = (
    *(*_LM_SOURCES, *_REGRESSION_SOURCES, *names_in("methods/generalised")),
    *(*_PROFILE_SOURCES, "methods/profile/profile_generalised"),
)

GLMER = Kind(
    name="glmer",
    sources=("packages/glmer", *_GENERALISED_SOURCES, "methods/given", "methods/search", *names_in("methods/glmer")),
    grammar=Grammar(
        refuses={Part.STRATA: "glmer takes random terms such as (1|g), not Error()"},
        needs={Part.RANDOM: "glmer needs at least one random term, such as (1|g); glm fits a model that has none"},
        read_by_lme4=True,
        takes_events=True,
    ),
    check_options=options.glmer,
    tables=(*_GENERALISED_TABLES, *_MIXED_TABLES),
    checks=GeneralisedChecks(),
)

GLM = Kind(
    name="glm",
    sources=_GENERALISED_SOURCES,
    grammar=Grammar(
        refuses={
            Part.RANDOM: "glm takes no random terms such as (1|g); glmer fits them",
            Part.STRATA: "glm takes no Error() strata",
        },
        read_by_lme4=True,
        takes_events=True,
    ),
    check_options=options.glm,
    tables=_GENERALISED_TABLES,
    checks=GeneralisedChecks(),
)

KINDS: dict[str, Kind] = {kind.name: kind for kind in (AOV, MULTISTRATUM, LMER, LM, GLMER, GLM)}


def sources(*kinds: Kind) -> list[str]:
    """Returns the R files that these kinds need, each once, with the paper's calls first."""
    return list(dict.fromkeys([*_SHARED_SOURCES, *(name for kind in kinds for name in kind.sources)]))
