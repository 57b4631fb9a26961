"""Trials with an untreated arm, and N x N algebra to check R's answers on them."""

import csv
import subprocess
from dataclasses import dataclass

import numpy as np
import pandas as pd

FORMULA = "y ~ arm + x + (0 + treated | therapist)"


def therapy_trial(sds=(1.0, 2.0), therapist_sd=1.0, therapists=6, patients=5, seed=1):
    """Arm a0 has no therapist, and the others share theirs. A tenth of the patients are lost."""
    generator = np.random.RandomState(seed)
    arm, therapist, _ = np.indices((len(sds), therapists, patients)).reshape(3, -1)
    treated = arm > 0
    x = generator.normal(size=len(arm))
    effects = therapist_sd * generator.normal(size=therapists)[therapist] * treated
    data = pd.DataFrame(
        {
            "arm": [f"a{each}" for each in arm],
            "therapist": np.where(treated, [f"t{each}" for each in therapist], "none"),
            "treated": treated.astype(float),
            "site": generator.choice(["north", "south", "west"], len(arm)),
            "x": x,
            "y": 10 + arm + x + effects + np.take(sds, arm) * generator.normal(size=len(arm)),
        }
    )
    return data.sample(frac=0.9, random_state=generator).reset_index(drop=True)


def same(labels):
    codes = pd.factorize(labels)[0]
    return (codes[:, None] == codes).astype(float)


@dataclass
class Algebra:
    """The model whose covariance is the sum of `variances` times `parts`."""

    X: np.ndarray
    y: np.ndarray
    parts: np.ndarray
    variances: np.ndarray
    reml: bool = True

    def __post_init__(self):
        self.inverse = np.linalg.inv(np.tensordot(self.variances, self.parts, 1))
        self.weighted = self.inverse @ self.X
        self.vcov = np.linalg.inv(self.X.T @ self.weighted)
        self.projection = self.inverse - self.weighted @ self.vcov @ self.weighted.T
        products = (self.projection if self.reml else self.inverse) @ self.parts
        self.traces = np.einsum("iab,jba->ij", products, products)
        self.slopes = self.weighted.T @ self.parts @ self.weighted

    def satterthwaite_df(self, column):
        """From the observed information, with only the variances that are zero held fixed."""
        free = self.variances > 0
        moved = self.parts @ self.projection @ self.y
        hessian = (2 * moved @ self.projection @ moved.T - self.traces)[np.ix_(free, free)]
        gradient = (self.slopes @ self.vcov[column] @ self.vcov[column])[free]
        return self.vcov[column, column] ** 2 / (gradient @ np.linalg.solve(hessian, gradient))

    def kenward_roger(self, column):
        """The adjusted standard error and the df."""
        W = 2 * np.linalg.inv(self.traces)
        moved = self.parts @ self.weighted @ self.vcov[column]
        variance = self.vcov[column, column]
        gradient = self.slopes @ self.vcov[column] @ self.vcov[column]
        adjusted = variance + 2 * np.sum(W * (moved @ self.projection @ moved.T))
        return np.sqrt(adjusted), 2 * variance**2 / (gradient @ W @ gradient)


def algebra_of(fit, data):
    """For a fit of FORMULA by arm."""
    arms = pd.get_dummies(data["arm"]).to_numpy(float)
    parts = [same(data["therapist"]) * np.outer(data["treated"], data["treated"]), *map(np.diag, arms.T)]
    X = np.column_stack([np.ones(len(data)), arms[:, 1:], data["x"]])
    variances = fit.variance_components()["variance"].to_numpy()
    return Algebra(X, data["y"].to_numpy(), np.array(parts), variances, fit.reml)


def plain_r(code, data, folder):
    """The numbers that R code gives, with the data as `d`."""
    data.to_csv(folder / "d.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    program = f"d <- read.csv('d.csv', stringsAsFactors = TRUE)\ncat(sprintf('%.17g', {{{code}}}))"
    (folder / "witness.R").write_text(program)
    run = subprocess.run(["Rscript", "--no-init-file", "witness.R"], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return np.array(run.stdout.split(), dtype=float)
