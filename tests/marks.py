"""Marks on some of a test's cases. `tests/conftest.py` says what each does to the default run."""

import pytest


def slow(*chosen, among):
    return _marked(pytest.mark.slow, chosen, among)


def representative(*chosen, among):
    return _marked(pytest.mark.representative, chosen, among)


def _marked(mark, chosen, cases):
    """All the cases, in their order, for `parametrize`."""
    if unknown := [case for case in chosen if case not in cases]:
        raise ValueError(f"No such case to mark: {unknown}")
    return [pytest.param(case, marks=mark) if case in chosen else case for case in cases]
