import os
import re

import pytest

# Test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the long cases that have a shorter sibling")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--thorough"):
        return
    config.hook.pytest_deselected(items=[item for item in items if is_thorough(item)])
    items[:] = [item for item in items if not is_thorough(item)]


def is_thorough(item):
    mark = item.get_closest_marker("thorough")
    return mark is not None and bool(re.search(mark.args[0], item.callspec.id))


def pytest_runtest_setup(item):
    if item.get_closest_marker("live_r"):
        import bridge

        health = bridge.health()
        if not health.ok:
            if os.environ.get("IXTRIAL_REQUIRE_R"):
                pytest.fail(f"R is required, but: {health.problem}", pytrace=False)
            pytest.skip(f"live R test: {health.problem}")
