"""An error is reported as itself, and an option that would do nothing is refused."""

import pytest

import ixtrial
import pure
from ixtrial.engines.runner import Runner
from tests.command import ixtrial_command
from tests.trials import trial, with_visits

VISITS = with_visits(trial("a"))
MIXED = "y ~ I + (1|T)"


def test_a_refusal_of_a_model_with_visits_is_not_blamed_on_its_matrix(monkeypatch):
    exact = VISITS.assign(y=VISITS["visit"] * 1.5 + VISITS["I"])
    with pytest.raises(pure.ModelError, match=r"fit the outcome exactly, so no variance can be estimated\.$"):
        ixtrial.analyse(exact, visit="visit", backend="pure")

    def refuse(*_):
        raise pure.ModelError("There are too many effects.")

    monkeypatch.setattr(Runner, "fit", refuse)
    with pytest.raises(pure.ModelError, match=r"^There are too many effects\.$"):
        ixtrial.analyse(VISITS, visit="visit", backend="pure")


def test_a_power_of_zero_says_why_the_trials_have_no_analysis():
    result = ixtrial.power(ixtrial.Design(3, False, 4), 0.5, sd=1, visits=20, unequal_variances=True)
    assert "630 variances and covariances; the limit is 500" in " ".join(str(result).split())


def test_a_checkpoint_that_cannot_be_read_is_not_called_something_else(monkeypatch, tmp_path):
    def deny(*_):
        raise PermissionError(13, "Permission denied")

    (path := tmp_path / "progress").write_text("{}")
    monkeypatch.setattr(type(path), "open", deny)
    with pytest.raises(ixtrial.InputError, match=r"Cannot read .*Permission denied"):
        ixtrial.simulate(paper="a", runs=1, checkpoint=path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ I", "adjust": "tukey", "ddf": "kenward-roger"}, "--adjust is for a formula with random"),
        ({"formula": "y ~ 1 + (1|T)", "adjust": "tukey"}, "--adjust is for the differences"),
        ({"formula": MIXED, "categorical": "nonesuch"}, "--categorical names 'nonesuch'"),
        ({"formula": MIXED, "contrasts": {"T": "sum"}}, "'T' is only a grouping factor"),
        ({"formula": "I(y) ~ I + (1|T)", "event": 0}, "--event is for an outcome that is one column"),
        ({"formula": MIXED, "categorical": "I", "adjust": "dunnett", "control": [1, 2]}, "I can have one control"),
        ({"control": [1, 2]}, "I can have one control"),
        ({"centre": "nonesuch", "center": False}, "another spelling of centre"),
    ],
)
def test_an_option_that_would_do_nothing(options, message):
    with pytest.raises(ixtrial.InputError, match=message):
        ixtrial.verify(trial("a"), **options)


TRIAL, TEMPLATE = "simulate --paper a --trial made.csv", "verify trial.csv --template made.csv"


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        *((TRIAL, flag) for flag in ("--alpha 0.1", "--runs 5", "--analyses anova", "--each-run x", "--format json")),
        *((TRIAL, flag) for flag in ("--margin 1", "--backend r", "--workers 1", "--checkpoint x", "--at 1")),
        *((TEMPLATE, flag) for flag in ("--out x", "--against statsmodels", "--alpha 0.1", "--format csv")),
        ("randomise --therapists 2 --seed 1 --show", "--record made.csv"),
        ("recheck .", f"--digest {64 * '0'}"),
    ],
)
def test_a_flag_that_would_do_nothing(tmp_path, command, flag):
    trial("a").to_csv(tmp_path / "trial.csv", index=False)
    done = ixtrial_command(*command.split(), *flag.split(), cwd=tmp_path)
    assert (done.returncode, flag.split()[0] in done.stderr) == (2, True)
    assert not (tmp_path / "made.csv").exists()
    if command in (TRIAL, TEMPLATE):
        assert ixtrial_command(*command.split(), cwd=tmp_path).returncode == 0


def test_workers_are_not_for_a_cluster():
    with pytest.raises(ixtrial.InputError, match="--workers is for this machine"):
        ixtrial.simulate(paper="a", runs=1, workers=2, scheduler=object())
