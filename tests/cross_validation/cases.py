"""The grid of trials on which the engines are compared, and how they are compared."""

import itertools
from pathlib import Path

from ixtrial.comparison.compare import AGREE, compare
from ixtrial.comparison.quantities import quantities
from ixtrial.engines.runner import pure_runner, r_runner
from ixtrial.preparation.plan import make_plan
from ixtrial.trial.settings import Settings
from tests.trials import flattened, trial

RECORDED = Path(__file__).parent / "recorded"
CASES = [
    f"{design}-{interventions}-{condition}"
    for design, interventions, condition in itertools.product("abc", (2, 3, 4), ("balanced", "dropouts", "boundary"))
]


def case(name):
    design, interventions, condition = name.split("-")
    data = trial(design, int(interventions), seed=CASES.index(name), dropout=0.15 * (condition == "dropouts"))
    return flattened(data) if condition == "boundary" else data


def results(engine, data, **settings):
    """Every table of the analysis, in the long format."""
    plan = make_plan(data, Settings.of(**settings))
    patients = plan.trial.patients
    runner = pure_runner(patients) if engine == "pure" else r_runner(patients, "tight")
    return quantities(runner, [*plan.regression_requests(), *plan.strata_requests(), *plan.aov_requests()])


def failures(ours, theirs, outcome_sd=1.0):
    table = compare(ours, theirs, outcome_sd)
    return table[table["status"] != AGREE]


def assert_agree(ours, theirs, outcome_sd=1.0):
    failed = failures(ours, theirs, outcome_sd)
    assert failed.empty, f"\n{failed.to_string()}"
    assert ours[["table", "term"]].equals(theirs[["table", "term"]]), "the rows are in another order"
