"""The options of `power`, `simulate` and `simulate_trial` are declared once, and none is ignored."""

import inspect

import numpy as np
import pytest

import ixtrial
from ixtrial.scenario_settings import ScenarioSettings


@pytest.mark.parametrize("function", [ixtrial.power, ixtrial.simulate])
def test_every_option_is_a_parameter_with_the_same_default_and_is_described(function):
    parameters = inspect.signature(function).parameters
    for name, option in ScenarioSettings.declared(function.__name__).items():
        assert parameters[name].default == option.default, name
        assert f"{name}: {option.help}" in function.__doc__


def test_one_trial_takes_every_option_but_those_of_its_analysis():
    parameters, declared = set(inspect.signature(ixtrial.simulate_trial).parameters), set(ScenarioSettings.declared())
    assert declared - parameters == {"alpha", "at", "margin", "unequal_variances"}
    assert parameters - declared == {"design", "method", "seed", "run", "delta2", "delta3"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": 1}, "--at is for a trial with visits"),
        ({"correlation": np.eye(2)}, "--correlation is for a trial with visits"),
        ({"family": "continuous", "risk": 0.3}, "continuous outcome, and --risk is for a binary outcome"),
        ({"risk": 0.3, "baseline": 0}, "binary outcome, and --baseline is for an outcome that has a residual"),
        ({"risk": 0.3, "unequal_variances": True}, "--unequal-variances is for an outcome that has a residual"),
        ({"risk": 0.3, "visits": 3}, "--visits is for a continuous outcome"),
        ({"risk": 0.3, "method": 4, "prognosis": 0}, "--prognosis is for methods 6, 7 and 8"),
    ],
)
def test_an_option_is_refused_where_it_has_no_meaning(options, message):
    with pytest.raises(ixtrial.InputError, match=message):
        ixtrial.simulate(ixtrial.Design(2, 4, 2), 0.5, {"T": 0.1}, **options)
