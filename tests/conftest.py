"""The default run leaves out `slow` tests, and `live_r` tests that are not `representative`. `--all` runs them too."""

import os
from pathlib import Path

import pytest

# Test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the slow tests, and every test of live R")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--all"):
        return
    named = files_of_named_tests(config)
    kept, left_out = [], []
    for item in items:
        (kept if is_in_default_run(item) or item.path in named else left_out).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


def is_in_default_run(item):
    marks = {mark.name for mark in item.iter_markers()}
    if "slow" in marks:
        return False
    return "live_r" not in marks or "representative" in marks


def files_of_named_tests(config):
    """From `file.py::test_name`, pytest collects only that test, so whatever comes from such a file was asked for."""
    files = [argument.partition("::")[0] for argument in config.args if "::" in argument]
    return {Path(os.path.normpath(config.invocation_params.dir / file)) for file in files}


def pytest_runtest_setup(item):
    if item.get_closest_marker("live_r"):
        import bridge

        health = bridge.health()
        if not health.ok:
            if os.environ.get("IXTRIAL_REQUIRE_R"):
                pytest.fail(f"R is required, but: {health.problem}", pytrace=False)
            pytest.skip(f"live R test: {health.problem}")
