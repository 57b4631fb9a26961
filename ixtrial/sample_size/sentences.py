"""A power's assumptions, and its comparisons with other designs, in words."""

from __future__ import annotations

import pandas as pd

from ixtrial.designs.design import Design
from ixtrial.output import numbers
from ixtrial.sample_size.assumptions import Assumptions
from ixtrial.sample_size.comparisons import Crossing, Unevenness
from ixtrial.sample_size.estimate import MOST_ROWS, Estimate, can_be_sampled, has_mean_squares, is_exact, is_too_large

FEW = 6


def analysis_in_words(assumptions: Assumptions) -> str:
    name, alpha = assumptions.procedure.words, assumptions.alpha
    if assumptions.scenario.margin:
        return (
            f"{name}; the {numbers.percent(1 - alpha)} interval must clear the margin (one-sided alpha = {alpha / 2:g})"
        )
    return f"{name}; two-sided alpha = {alpha:g}"


def source_in_words(assumptions: Assumptions, estimate: Estimate) -> str:
    if estimate.simulated is None:
        return "the formula, which is exact here" if is_exact(assumptions) else "the formula alone"
    power, mcse, runs = estimate.simulated
    simulation = f"{runs:,} simulated trials (fixed seed, Monte Carlo SE {max(mcse, 0.001):.3f})"
    if estimate.is_simulated:
        return f"{simulation}; the formula gives {estimate.formula:.3f}"
    return f"the formula; {simulation} give {power:.3f}"


def standing_assumptions(assumptions: Assumptions) -> str:
    text = "the variances are as given, with no uncertainty; every place in the design is filled"
    if assumptions.scenario.shape.model.random:
        text += "; random effects are independent and normal"
    return text


def cautions(assumptions: Assumptions, table: pd.DataFrame, pairwise_power: float) -> list[str]:
    scenario, notes = assumptions.scenario, []
    if table.set_index("term")["num_df"][":".join(scenario.effect)] > 1:
        notes.append(
            "The power is that of the F test, with the other interventions midway between the first two. For the test "
            f"of those two alone it is {pairwise_power:.3f}."
        )
    if len(table) > 1:
        if not has_mean_squares(scenario):
            notes.append("The other effects' powers are the formula's. To have one simulated, name it with --term.")
        if not scenario.margin:
            notes.append("For an interaction, the difference is a difference of differences.")
    if len(scenario.fixed or ()) > len(scenario.roles.fixed):
        notes.append("With one centre or one batch, there is nothing for --fixed to do.")
    if is_too_large(scenario):
        method = (
            "the mean squares of an even trial are sampled" if can_be_sampled(scenario) else "the formula stands alone"
        )
        notes.append(
            f"With more than {MOST_ROWS:,} outcomes, patients are not simulated, and {method}. That is approximate: "
            "check it with ixtrial simulate."
        )
    return notes


def poor_formula(assumptions: Assumptions, power: float, den_df: float) -> str:
    text, roles = f"The formula gives {power:.2f}, and here it is poor", assumptions.scenario.roles
    sizes = assumptions.design.sizes
    if den_df >= FEW:
        return f"{text}."
    text += f": it has only {den_df:.1f} df."
    for letter, word, plural in (("C", "centre", "centres"), ("B", "batch", "batches")):
        if 1 < sizes[plural] < FEW and letter not in roles.fixed:
            text += f" If the {sizes[plural]} {plural} are not meant as a sample of others, give --fixed {word}."
    return text


def unevenness_in_words(unevenness: Unevenness) -> str:
    return (
        f"The efficiency is {unevenness.efficiency:.1%}, against the same patients shared evenly by these therapists. "
        f"With that design's standard error, the power would be {unevenness.power:.3f}."
    )


def crossing_in_words(nested: Design, crossing: Crossing) -> str:
    def needs(design: Design | None) -> str:
        return "no feasible number of patients would do" if design is None else f"{design.patients:,} patients would do"

    as_given = crossing.as_given
    saving = "no patients would be saved"
    if as_given and as_given.patients < nested.patients:
        saving = f"{needs(as_given)}: {nested.patients - as_given.patients:,} fewer"
    text = f"If every therapist delivered every intervention, {saving}."
    if not crossing.is_checked:
        text += " That is by the formula alone: for a simulated answer, solve the crossed design itself."
    if crossing.at_best == crossing.at_worst:
        return f"{text} It holds whatever part of the therapists' variance is I:T."
    share = f"{crossing.share:.0%}" if 0 < crossing.share < 1 else "all" if crossing.share else "none"
    text += f" It assumes that {share} of the therapists' variance is I:T, which a nested trial cannot show."
    if crossing.share > 0:
        text += f" If none is, {needs(crossing.at_best)}."
    if crossing.share < 1:
        power = ""
        if as_given and (worst := crossing.worst):
            by_formula = f" ({worst.formula:.2f} by the formula)" if worst.is_simulated else ""
            power = f"those {as_given.patients:,} have a power of {worst.power:.2f}{by_formula}, and "
        text += f" If all is, {power}{needs(crossing.at_worst)}."
    return text
