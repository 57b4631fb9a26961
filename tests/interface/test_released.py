"""A program written against a release keeps working: nothing in the record of its interface may be lost."""

import pytest

from tests.interface import survey


def test_no_name_parameter_flag_column_or_key_is_lost():
    assert sorted(survey.released()[0] - set(survey.without_r())) == []


@pytest.mark.live_r
def test_none_is_lost_that_needs_r():
    assert sorted(survey.released()[1] - set(survey.with_r())) == []
