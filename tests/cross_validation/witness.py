"""nlme as a third witness. It shares no code with lme4, and has unequal variances of its own (varIdent)."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ixtrial.analysis.requests import regression_requests
from ixtrial.engines.runner import pure_runner
from ixtrial.model.strata import partition


class Differences(NamedTuple):
    criterion: float  # nlme's less pure's
    estimates: float  # the largest, in standard errors
    std_errors: float  # the largest, relative

    @property
    def are_explained(self):
        """nlme works on the logarithms of variances, so it stops just short of a zero, and stops early elsewhere.

        It must never do better than pure. A fit whose criterion is g above the optimum's has variances sqrt(g) of
        their standard errors from it, and the results may differ by no more than that beyond the usual 1e-4.
        """
        allowed = 1e-4 + np.sqrt(max(self.criterion, 0))
        return self.criterion > -1e-6 and max(self.estimates, self.std_errors) <= allowed


def can_fit(prepared):
    """nlme has one set of correlations for all patients."""
    return not (prepared.model.residual.structure and prepared.model.residual.by)


def effects(prepared):
    return sum(partition(prepared.trial.rows, group).levels for group in prepared.model.groups)


def beside_nlme(prepared):
    patients, model = prepared.trial.rows, prepared.model
    columns = {"y": prepared.matrices.outcome} | {f"x{at}": x for at, x in enumerate(prepared.matrices.fixed.T)}
    columns["by"] = partition(patients, model.residual.by).codes if model.residual.by else 0
    if model.residual.structure:
        columns |= {
            role: patients[getattr(model.roles, role)].cat.codes.to_numpy() + 1 for role in ("visit", "patient")
        }
    for at, term in enumerate(model.random):
        columns[f"g{at}"] = partition(patients, term.group).codes
        columns[f"z{at}"] = patients[term.among].to_numpy() if term.among else 1
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(columns).to_csv(Path(folder, "trial.csv"), index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), folder, model.residual.structure or ""]
        subprocess.run(command, check=True, capture_output=True)
        theirs = pd.read_csv(Path(folder, "results.csv"))
    fit = pure_runner(patients).fit(regression_requests(prepared)[0])
    ours = fit.coefficients()
    return Differences(
        theirs["criterion"][0] - fit.criterion,
        ((theirs["estimate"] - ours["estimate"]) / ours["std_error"]).abs().max(),
        (theirs["std_error"] / ours["std_error"] - 1).abs().max(),
    )
