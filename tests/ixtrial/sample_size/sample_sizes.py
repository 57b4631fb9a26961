"""Varied questions for `power`, and a separate simulation of each answer."""

from dataclasses import replace
from itertools import product

import ixtrial
from ixtrial import Design
from ixtrial.sample_size.sizes import choices, resized

SMALL = {"T": 0.05, "I:T": 0.03, "I:B": 0.01, "I:C": 0.01, "Residual": 0.9}
LARGE = {"T": 0.1, "I:T": 0.15, "B": 0.05, "I:B": 0.03, "C": 0.1, "I:C": 0.03, "Residual": 0.6}
NONE = {"Residual": 1}
CENTRES = {"C": 0.1, "I:C": 0.04, "Residual": 0.9}
WAITING = {"T": 0.08, "Residual": 0.8, "Residual:Waiting": 1.2}
UNTREATED = Design(["Therapy", "Waiting"], 6, 6, untreated="Waiting")
UNEVEN = Design(2, 8, 2, 2, caseloads={1: 12, 2: [8, 0], 3: 2}, first_batch={4: 2})


def question(design, solve, difference, variances, target=0.8, analysis="reml", **options):
    trial = {"design": design, "difference": difference, "variances": variances, **options}
    return trial, {"solve": solve, "target": target, "analysis": analysis}


PAPERS = [
    (Design(2, 4, 4), "therapists", 0.7),
    (Design(2, 10, 2), "replicates", 0.8),
    (Design(3, 4, 3), "therapists", 1.0),
    (Design(2, 4, 2, 3), "therapists", 0.9),
    (Design(2, 8, 1, 2), "batches", 0.8),
    (Design(2, 2, 3, 1, 2), "centres", 0.8),
    (Design(2, 2, 2, 3, 5), "therapists", 0.8),
    (Design(2, 4, 8, nested=True), "therapists", 0.8),
    (Design({"I": 2, "format": 2}, 4, 2), "therapists", 0.7),
]
# Each of these takes about a second to check.
QUICK = [
    *(question(*trial, variances) for trial, variances in product(PAPERS, (NONE, SMALL, LARGE))),
    *(question(*trial, LARGE, 0.9, "anova") for trial in PAPERS[:3] + PAPERS[4:6] + PAPERS[7:]),
    *(question(*trial, SMALL, 0.85, "kenward-roger") for trial in PAPERS[:6]),
    question(Design(2, 4, 4), "therapists", 0.7, LARGE, dropout=0.25),
    question(Design(3, 8, 1), "replicates", 0.9, SMALL, dropout=0.1),
    question(Design(2, 4, 6), "therapists", 0, SMALL, margin=-0.6),
    question(Design(2, 4, 10, nested=True), "therapists", -0.1, SMALL, 0.9, margin=0.5),
    question(Design(2, False, 8, centres=4), "centres", 0.7, CENTRES),
    question(Design(2, False, 2, 2, 8), "replicates", 0.7, CENTRES, 0.9),
    question(Design(2, False, 8, centres=3), "replicates", 0.7, CENTRES, fixed="centre"),
    question(Design(2, 3, 4, centres=3), "therapists", 0.7, LARGE, fixed="centre"),
    question(UNTREATED, "therapists", 0.7, WAITING),
    question(replace(UNTREATED, ratio=0.5), "replicates", 1.0, WAITING),
    question(Design(2, 6, 3), "therapists", 0.8, {"I:T": 0.05, "Residual": 0.5, "Residual:2": 1.5}),
    question(Design(2, 8, 2, caseloads={1: 16, 2: 12, 3: 2}), "replicates", 0.7, SMALL),
]
SLOW = [
    question(UNEVEN, "batches", 0.7, SMALL),
    question(UNEVEN, "replicates", 0.8, LARGE, fixed="batch"),
    question(UNTREATED, "therapists", 0.8, WAITING, dropout=0.2, baseline=0.5),
    question(Design(3, 4, 3, centres=3, untreated=3), "therapists", 0.9, SMALL, fixed="centre"),
    question(Design(2, 4, 4), "therapists", 0.6, LARGE, baseline=0.7),
    question(Design(2, False, 10), "replicates", 0.7, NONE, visits=3, dropout=0.3, baseline=0.6),
    question(
        Design(2, 4, 4), "therapists", 0.8, {"I:T": 0.05, "I:T:visit": 0.03, "Residual": 1}, visits=2, dropout=0.2
    ),
    question(Design(2, 6, 10), "therapists", 1.0, {"T": 0.2, "I:T": 0.1}, risk=0.3),
    question(Design(2, False, 15, centres=6), "centres", 0, {"C": 0.2, "I:C": 0.05}, risk=0.6, margin=-0.8),
    question(replace(UNTREATED, replicates=10), "therapists", 1.0, {"T": 0.2}, risk=0.25),
    question(Design(2, False, 20, centres=3), "replicates", 0.8, {"C": 0.2}, risk=0.3, fixed="centre"),
]


def checked(trial, asked, runs):
    """The answer; then the power and its Monte Carlo error, by `simulate`, at that size and at any one step smaller."""
    answer = ixtrial.power(**trial, **asked)
    name, found = asked["solve"], []
    counts = choices(replace(trial["design"], centres=answer.design.centres), name)
    for count in counts[counts <= answer.design.sizes[name]][::-1][:2]:
        sized = trial | {"design": resized(answer.design, **{name: count})}
        row = ixtrial.simulate(**sized, analyses=asked["analysis"], runs=runs, seed="check", workers=1).summary.iloc[0]
        found.append((1 - row["type2"], row["type2_mcse"]))
    return answer, found
