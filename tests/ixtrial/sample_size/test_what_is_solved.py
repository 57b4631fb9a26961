"""A size that is solved for needs no starting value, and the df that are shown are the analysis's."""

import pytest

import ixtrial
from tests.command import ixtrial_command


def test_two_groups_need_64_each_as_in_power_t_test():
    done = ixtrial_command("power", "--therapists", "none", "--difference", "0.5", "--sd", "1", "--solve", "replicates")
    assert done.stdout.startswith("Replicates needed: 64.")
    least = ixtrial.Design(2, False)
    assert ixtrial.power(least, 0.5, sd=1, solve="replicates").design.replicates == 64
    assert ixtrial.power(least, 0.5, sd=1, costs={"patient": 1}).design.patients == 128
    with pytest.raises(ixtrial.InputError, match="the design has no therapists"):
        ixtrial.power(least, 0.5, sd=1, solve="therapists")
    for use in (ixtrial.design, ixtrial.randomise, lambda design: ixtrial.power(design, 0.5, sd=1)):
        with pytest.raises(ixtrial.InputError, match="one patient in each arm"):
            use(least)


@pytest.mark.parametrize(
    ("design", "df"),
    [
        (ixtrial.Design(["CBT", "TAU"], 6, 20, untreated="TAU"), 5),
        pytest.param(ixtrial.Design(2, 5, 4, batches=3), 2, marks=pytest.mark.slow),
        pytest.param(ixtrial.Design(2, 8, 15, nested=True), 6, marks=pytest.mark.slow),
    ],
)
def test_a_binary_outcomes_error_df_are_those_of_the_analysis(design, df):
    assumed = {"risk": [0.45, 0.2], "shares": {"T": 0.02}}
    result = ixtrial.power(design, **assumed)
    analysed = ixtrial.analyse(ixtrial.simulate_trial(design, None, seed=1, **assumed), backend="pure")
    assert (result.den_df, result.table["den_df"][0], analysed.pairwise["df"][0]) == (df, df, df)


@pytest.mark.parametrize(("batches", "fixed", "df"), [(5, "centre", 4), (1, (), 59)])
def test_and_so_are_those_of_a_trial_too_large_to_simulate(batches, fixed, df):
    design = ixtrial.Design(2, 20, 20, batches=batches, centres=60)
    assert ixtrial.power(design, risk=[0.32, 0.3], shares={"T": 0.02}, fixed=fixed).den_df == df
