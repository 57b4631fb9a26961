import inspect
import re
import typing

import pytest

import bridge
import r_scripts
from bridge.fits.inputs.kinds import KINDS, sources

EACH_KIND = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def defaults(function, skip=0):
    return {each.name: each.default for each in list(inspect.signature(function).parameters.values())[skip:]}


@EACH_KIND
def test_the_options_are_the_functions(kind):
    taken = defaults(getattr(bridge, kind.name), skip=2)
    assert set(kind.options) == set(taken)
    assert defaults(kind.check_options) == taken


@EACH_KIND
def test_each_table_is_a_method_in_python_and_a_function_in_r(kind):
    fit_class = typing.get_type_hints(getattr(bridge, kind.name))["return"]
    code = "".join(r_scripts.path(name).read_text(encoding="utf-8") for name in sources(kind))
    prefixes = re.findall(r"\w+", re.search(rf"^  {kind.name} = c\((.*)\)", code, re.MULTILINE)[1])
    for method, check in kind.tables.items():
        assert any(f"\n{prefix}_{method} <- " in code for prefix in prefixes), method
        # The criterion is a table in a script, and an attribute of a fit.
        if method != "criterion":
            taken = defaults(getattr(fit_class, method), skip=1)
            # A script predicts only the rows used.
            assert defaults(check) == {name: taken[name] for name in taken if name not in ("data", "allow_new_levels")}
