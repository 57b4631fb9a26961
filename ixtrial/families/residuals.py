"""Whether a measurement's residuals are as its model assumes: normal, and of one spread unless it says otherwise."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ixtrial.data.patients.trial import Trial, arms_of
from ixtrial.engines.runner import RegressionFit
from ixtrial.families.wording import NO_MODEL_SUITS
from ixtrial.findings import Finding, caution
from ixtrial.model.model import Model
from ixtrial.model.strata import partition
from ixtrial.output.drawing import INK, dots, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEAST_FOR_A_VARIANCE = 5
SPREAD_RATIO, SPREAD_CHANCE = 1.7, 0.002


def small_arms(trial: Trial) -> Iterator[Finding]:
    sizes = trial.arms.value_counts()
    if sizes.min() < LEAST_FOR_A_VARIANCE:
        yield caution(
            "small-arm",
            f"The residual variance of {trial.arm_name(str(sizes.idxmin()))} rests on {sizes.min()} patients, and may "
            "be far too small by chance. Check the result with --equal-variances.",
        )


def unequal_spread(trial: Trial, residuals: pd.Series) -> Iterator[Finding]:
    rows = trial.at_primary_visit
    outcomes = rows[trial.roles.outcome].groupby(arms_of(rows, trial.roles), observed=True)
    if (constant := (outcomes.nunique() == 1) & (outcomes.size() > 1)).any():
        # In a small arm of whole numbers, that may be chance.
        if outcomes.size()[constant].max() >= LEAST_FOR_A_VARIANCE:
            yield caution(
                "constant-arm",
                f"Every patient of {trial.arm_name(str(outcomes.size()[constant].idxmax()))} has the same "
                f"{trial.roles.outcome}{trial.when}, so the interval and p are not to be trusted. {NO_MODEL_SUITS}",
            )
        return
    residuals = residuals[residuals.index.isin(rows.index)]
    arms = arms_of(rows, trial.roles)[residuals.index]
    spread = residuals.groupby(arms, observed=True).std()
    if spread.max() > SPREAD_RATIO * spread.min() and _brown_forsythe(residuals, arms) < SPREAD_CHANCE:
        widest, narrowest = (trial.arm_name(str(arm)) for arm in (spread.idxmax(), spread.idxmin()))
        yield caution(
            "unequal-spread",
            f"The arms' spreads are very unequal: the residuals' SD is {spread.max():.3g} in {widest} and "
            f"{spread.min():.3g} in {narrowest}, and the model has one variance for all. Give --unequal-variances.",
        )


def swept(trial: Trial, model: Model) -> pd.Series:
    """An orthogonal trial's residuals within each arm, without the predicted effects that are slow in a large one."""
    patients, roles = trial.patients, trial.roles
    residuals = patients[roles.outcome]
    replicates = patients.duplicated(roles.factors)
    for group in [tuple(roles.factors)] if replicates.any() else [(), *model.groups]:
        cells = partition(patients, (*roles.interventions, *group))
        if cells.levels < len(patients):
            residuals = residuals - cells.means(residuals.to_numpy())[cells.codes]
    if not replicates.any():
        return residuals
    # A cell's deviations add up to zero, so one of them says nothing new, and each is smaller than its error.
    return residuals[replicates] / np.sqrt(replicates.mean())


def _brown_forsythe(values: pd.Series, groups: pd.Series) -> float:
    """The p-value for equal spread, by a test that skewed outcomes do not upset."""
    distances = (values - values.groupby(groups, observed=True).transform("median")).abs()
    means = distances.groupby(groups, observed=True).transform("mean")
    between, within = ((means - distances.mean()) ** 2).sum(), ((distances - means) ** 2).sum()
    df = groups.nunique() - 1, len(values) - groups.nunique()
    # With two patients an arm, both are as far from their median.
    if df[1] <= groups.nunique() or not within > 0:
        return np.nan
    return float(special.fdtrc(*df, between / df[0] / (within / df[1])))


def draw_residuals(figure: Figure, trial: Trial, model: Model, components: pd.DataFrame, fit: RegressionFit) -> None:
    spread, normal = figure.subplots(1, 2)
    residuals, label = fit.residuals().to_numpy(), "Residual"
    if places := [*model.residual.by, *filter(None, [model.roles.visit])]:
        deviations = components.query("group == 'Residual'").set_index("term")["std_dev"]
        residuals = residuals / deviations[list(map(":".join, trial.rows[places].to_numpy()))].to_numpy()
        label = f"Residual, in its {'visit' if model.roles.visit else 'arm'}'s SDs"
    spread.axhline(0, color=INK, lw=0.8)
    spread.scatter(fit.fitted(), residuals, **dots(len(residuals)))
    spread.set(xlabel=f"Fitted {shortened(trial.roles.outcome)}", ylabel=label)
    quantiles = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    normal.axline((0, 0), slope=residuals.std(), color=INK, lw=0.8)
    normal.scatter(quantiles, np.sort(residuals), **dots(len(residuals)))
    normal.set(xlabel="Normal quantile", ylabel=label)
