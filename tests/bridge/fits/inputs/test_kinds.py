import inspect
import re
import typing

import pytest

import bridge
import r_scripts
from bridge.fits.inputs.arguments import Checks, GeneralisedChecks
from bridge.fits.inputs.kinds import KINDS, sources
from bridge.fits.inputs.options import Options

EACH_KIND = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
NEW_ROWS = ("data", "allow_new_levels")


def parameters(function, skip=0):
    return list(inspect.signature(function).parameters)[skip:]


@EACH_KIND
def test_the_options_are_the_functions(kind):
    checked = ["contrasts"] if kind.check_options is Options else parameters(kind.check_options)
    assert checked == parameters(getattr(bridge, kind.name), skip=2)


@EACH_KIND
def test_each_table_is_a_method_in_python_and_a_function_in_r(kind):
    fit_class = typing.get_type_hints(getattr(bridge, kind.name))["return"]
    code = "".join(r_scripts.path(name).read_text(encoding="utf-8") for name in sources(kind))
    prefixes = re.findall(r"\w+", re.search(rf"^  {kind.name} = c\((.*)\)", code, re.MULTILINE)[1])
    for method in kind.tables:
        assert any(f"\n{prefix}_{method} <- " in code for prefix in prefixes), method
        # The criterion is a table in a script, and an attribute of a fit.
        if method != "criterion":
            # A script predicts only the rows used.
            taken = [each for each in parameters(getattr(fit_class, method), skip=1) if each not in NEW_ROWS]
            if isinstance(kind.checks, GeneralisedChecks) and method in ("ls_means", "predict"):
                assert taken == [*parameters(getattr(Checks(), method)), "type"]
            elif taken:
                assert taken == parameters(getattr(kind.checks, method))
