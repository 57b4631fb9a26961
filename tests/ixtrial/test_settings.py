"""An option is declared once, and is refused wherever it has no meaning."""

import re
import subprocess
import sys

import pytest
import typer

import ixtrial
from ixtrial.cli import app
from ixtrial.plans.plan_file import ANALYSIS_KEYS
from ixtrial.settings import Settings
from scripts import options_page
from tests.trials import ROOT, trial, with_events

DATA = trial("b")
BINARY, COUNTS = with_events(DATA), with_events(DATA, "count", mean=3)
MIXED, BY_AOV = {"formula": "y ~ I + (1|T)"}, {"formula": "y ~ I + Error(T)"}

# For each option that has a mode: a value, the data, and the other options under which it has no meaning.
UNUSED = [
    *((name, "T", DATA, MIXED) for name in ("outcome", "intervention", "therapist", "centre", "batch", "covariates")),
    *((name, "T", DATA, MIXED) for name in ("visit", "visits", "baseline", "trials", "exposure", "subgroup", "fixed")),
    ("shared_therapists", "same", DATA, MIXED),
    ("margin", 1, DATA, MIXED),
    ("patient", "T", DATA, MIXED),
    ("control", 1, DATA, MIXED),
    ("unequal_variances", True, DATA, MIXED),
    ("unequal_variances", True, BINARY, {"family": "binary"}),
    ("at", 3, DATA, {}),
    ("covariance", "cs", DATA, {}),
    ("visit", "B", COUNTS, {"family": "count"}),
    ("event", 1, COUNTS, {"family": "count"}),
    ("event", 1, BINARY, {"trials": "B"}),
    ("trials", "B", DATA, {"family": "continuous"}),
    ("exposure", "B", BINARY, {"family": "binary"}),
    ("overdispersion", True, DATA, {}),
    ("overdispersion", True, BINARY, {"family": "binary"}),
    ("overdispersion", True, BINARY, MIXED | {"family": "binary"}),
    ("adjust", "tukey", DATA, BY_AOV),
    ("ddf", "kenward-roger", DATA, BY_AOV),
    ("level", 0.9, DATA, BY_AOV),
    *((name, "B", DATA, others) for name in ("weights", "offset") for others in ({}, BY_AOV)),
    *(("reml", False, data, others) for data, others in ((DATA, {}), (BINARY, MIXED | {"family": "binary"}))),
    ("residual", "by(I)", DATA, {}),
    ("residual", "by(I)", BINARY, MIXED | {"family": "binary"}),
    ("link", "probit", BINARY, {"family": "binary"}),
    ("link", "probit", DATA, MIXED),
    ("nagq", 5, BINARY, {"formula": "y ~ I", "family": "binary"}),
]


@pytest.mark.parametrize(("name", "value", "data", "others"), UNUSED, ids=[case[0] for case in UNUSED])
def test_an_option_with_no_meaning_is_refused_by_its_flag(name, value, data, others):
    flag = Settings.declared()[name].flag_for(value)
    with pytest.raises(ixtrial.InputError, match=f"{flag} is for "):
        ixtrial.verify(data, **{name: value}, **others)


def test_those_cases_cover_every_option_that_has_a_mode():
    assert {case[0] for case in UNUSED} == {name for name, option in Settings.declared().items() if option.modes}


def test_to_decline_what_is_not_there_is_no_error():
    assert ixtrial.analyse(DATA, overdispersion=False, backend="pure").family == "continuous"
    assert ixtrial.analyse(BINARY, family="binary", unequal_variances=False, backend="pure").family == "binary"


def test_two_spellings_of_one_option_must_agree():
    assert Settings.of(center="site") == Settings.of(centre="site", center="site") == Settings(centre="site")
    with pytest.raises(ixtrial.InputError, match="center is another spelling of centre"):
        ixtrial.analyse(DATA, centre="nonesuch", center=False)


@pytest.mark.parametrize("command", ["analyse", "verify"])
def test_each_option_has_its_flags_and_its_help(command):
    flags = {parameter.name: parameter for parameter in typer.main.get_command(app).commands[command].params}
    for name, option in Settings.declared(command).items():
        assert [*flags[name].opts, *flags[name].secondary_opts] == re.split("[ /]", " ".join(option.every_flag))
        assert flags[name].help.startswith(option.help)


def test_a_plan_has_a_key_for_each_option_of_analyse_and_none_of_a_formula():
    assert set(ANALYSIS_KEYS) == {*Settings.declared("analyse"), "center"}
    assert "formula" not in ANALYSIS_KEYS


def test_the_manuals_list_is_that_of_the_declarations():
    page = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    assert page == options_page.page(), "Run python -m scripts.options_page"


def test_the_declarations_and_the_help_need_no_numpy():
    program = "import sys, ixtrial.cli, ixtrial.settings; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=False).returncode == 0
