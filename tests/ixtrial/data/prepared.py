"""Small trials as files of text, checked but not fitted, and the advice that their messages give."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import ixtrial
from ixtrial.analysis.prepare import prepare
from ixtrial.findings import Weight
from ixtrial.settings import Settings


def patients(count=40):
    rng, numbers = np.random.RandomState(1), np.arange(count)
    return pd.DataFrame(
        {"patient": numbers + 1, "arm": np.where(numbers % 2, "B", "A"), "score": rng.normal(20, 3, count).round(1)}
    )


def visits(labels, count=12):
    """B exceeds A by exactly 0, 1, 2 and so on at the visits, in the order of `labels`."""
    noise = np.random.RandomState(1).normal(size=(count // 2, 2, len(labels)))
    scores = (10 + noise - noise.mean(axis=0) + np.outer([0, 1], range(len(labels)))).ravel()
    numbers = np.arange(count).repeat(len(labels))
    arms = np.where(numbers % 2, "B", "A")
    return pd.DataFrame({"patient": numbers + 1, "arm": arms, "visit": list(labels) * count, "score": scores})


def as_file(data):
    return io.StringIO(data.to_csv(index=False))


def _with_defaults(data, options):
    return options if "therapist" in getattr(data, "columns", ()) else {"therapist": False} | options


def prepared(data, **options):
    """A data frame is read as a file, unless it has a categorical column."""
    is_typed = not isinstance(data, pd.DataFrame) or len(data.select_dtypes("category").columns)
    return prepare(data if is_typed else as_file(data), Settings.of(**_with_defaults(data, options)))


def analysed(data, **options):
    return ixtrial.analyse(as_file(data), backend="pure", **_with_defaults(data, options))


def cautions(data, **options):
    """By their codes."""
    findings = prepared(data, **options).findings
    return {finding.code: finding.text for finding in findings if finding.weight is Weight.MAY_CHANGE_IT}


def refusal(data, **options):
    with pytest.raises(ixtrial.InputError) as raised:
        prepared(data, **options)
    return str(raised.value)


def advised(text, flag):
    """The value that a message first gives to a flag, as a shell would pass it on."""
    return shlex.split(re.search(rf"{flag}[ =]('[^']*'|\S+?)[.,;]?(?: |$)", text)[1])[0]
