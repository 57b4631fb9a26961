"""What is said of the visits' order. It decides two things: which is primary, and which are neighbours."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import takewhile

import numpy as np
import pandas as pd

from ixtrial.data.clues.likely import as_typed
from ixtrial.data.clues.suspicions import codes_among
from ixtrial.data.columns.visit_order import Basis, baseline_visit, is_before_treatment, number_in, precedes, times_of
from ixtrial.data.visits.measurements import Measurements
from ixtrial.errors import InputError, listed, quoted
from ixtrial.findings import Finding, caution, note
from ixtrial.settings import Settings
from ixtrial.spelling import without_arm
from pure.entrances.formulas import needs_order


def refuse_unclear_order(measured: Measurements, settings: Settings) -> None:
    order = measured.order
    known = listed(map(quoted, order.labels), most=20)
    if settings.at is None and not order.is_likely:
        raise InputError(
            f"The order of the visits {known} is not clear, so neither is the last. Name the primary visit with "
            f"--at, or {how_to_order(measured)}."
        )
    if needs_order(settings.structure) and not order.is_clear:
        raise InputError(
            f"The {settings.structure} structure depends on the order of the visits, and that of {known} is not "
            f"clear. Number them, or {how_to_order(measured)}."
        )


def how_to_order(measured: Measurements) -> str:
    if measured.places is None:
        return "list them in order, with --visits COLUMN for each"
    return f"list them in order, with {as_typed('visit', str(measured.roles.visit))} and --visits LABEL for each"


def order_findings(measured: Measurements, settings: Settings) -> Iterator[Finding]:
    yield from _doubtful_order(measured, settings)
    yield from _before_treatment(measured, settings)
    last, numbers = measured.order.labels[-1], pd.Series(map(number_in, measured.order.labels), dtype=float)
    if settings.at is None and measured.order.basis is Basis.NUMBERS and number_in(last) in codes_among(numbers):
        yield caution(
            "coded-visit",
            f"The primary visit is {last}, since its number is the largest. If that is a code, as for an unscheduled "
            "visit, list the others with --visits; if not, name it with --at.",
        )
    times = times_of(measured.order.labels)
    if needs_order(settings.structure) and times and np.isfinite(times).all():
        steps = np.diff(times)
        if len(steps) > 1 and steps.max() > 1.2 * steps.min() > 0:
            yield note(
                "uneven-visits",
                f"The visits are unevenly spaced, and {settings.structure} counts visits, not the time between.",
            )


def _doubtful_order(measured: Measurements, settings: Settings) -> Iterator[Finding]:
    order, rival = measured.order, measured.order.rival
    if not order.is_likely or not (order.is_a_guess or rival):
        return
    text = f"The visits are taken in {order}" + (f", and not in {rival}." if rival else ".")
    effects = []
    if settings.at is None and (rival is None or rival.labels[-1] != order.labels[-1]):
        effects.append(f"makes {order.labels[-1]} the primary visit")
    if needs_order(settings.structure) and len(order.labels) > 2:
        effects.append(f"says which visits are neighbours in the {settings.structure} structure")
    # Against the user's own list, only plain numbers are reason enough to suspect a slip.
    if not effects or (order.basis is Basis.STATED and rival and rival.basis is not Basis.NUMBERS):
        yield note("visit-order", text)
    else:
        yield caution("visit-order", f"{text} That {listed(effects)}. If it is wrong, {how_to_order(measured)}.")


def _before_treatment(measured: Measurements, settings: Settings) -> Iterator[Finding]:
    labels, baseline = measured.order.labels, measured.baseline_visit

    def is_early(label: str) -> bool:
        number = number_in(without_arm(label))
        is_at_the_start = number is not None and number <= 0
        return is_before_treatment(label) or is_at_the_start or bool(baseline and precedes(label, baseline))

    # A later count may start again from 0, as at the end of therapy.
    leading = list(takewhile(is_early, labels))
    early = [label for label in labels if label in leading or is_before_treatment(label)]
    if not early or len(labels) == 1:
        return
    remedy = "leave it out, with --visits for each of the others"
    if settings.baseline is None:
        remedy = f"give {as_typed('baseline', baseline_visit(early) or early[-1])}"
    yield caution(
        "baseline-as-outcome",
        f"The outcome at {measured.roles.visit} {listed(early)} was analysed as a result of treatment, and counts in "
        f"the average over visits. If it was measured before treatment, {remedy}.",
    )
