"""What an editor and `help()` show of the public interface."""

import inspect

import pytest

import bridge
import ixtrial
import pure
from bridge.fits.inputs.kinds import KINDS
from ixtrial.engines import kinds
from ixtrial.settings import Settings


def public_functions():
    exports = [getattr(package, name) for package in (ixtrial, pure, bridge) for name in package.__all__]
    fits = [inspect.get_annotations(getattr(bridge, name), eval_str=True)["return"] for name in KINDS]
    for export in [*exports, *fits]:
        members = inspect.getmembers(export) if inspect.isclass(export) else [("", export)]
        yield from (item for name, item in members if not name.startswith("_") and inspect.isfunction(item))


def test_every_option_is_named_and_typed_and_every_function_is_described():
    functions = list(public_functions())
    assert len(functions) > 80
    for function in functions:
        signature = inspect.signature(function)
        assert inspect.getdoc(function), function
        assert signature.return_annotation is not signature.empty, function
        for name, parameter in signature.parameters.items():
            assert parameter.kind is not parameter.VAR_KEYWORD, function
            assert name == "self" or parameter.annotation is not parameter.empty, function


@pytest.mark.parametrize("function", [ixtrial.analyse, ixtrial.verify])
def test_every_setting_is_a_parameter_with_the_same_default_and_is_described(function):
    parameters = inspect.signature(function).parameters
    for name, option in Settings.declared(function.__name__).items():
        assert Settings.of(**{name: parameters[name].default}) == Settings(), name
        assert option.alias is None or option.alias in parameters
        assert f"{name}: {option.help}" in function.__doc__


@pytest.mark.parametrize(
    ("function", "own"), [(ixtrial.analyse, {"data"}), (ixtrial.verify, {"data", "against", "alpha", "also"})]
)
def test_no_parameter_is_left_undeclared_and_so_ignored(function, own):
    options = Settings.declared(function.__name__).values()
    declared = {name for option in options for name in (option.name, option.alias) if name}
    assert set(inspect.signature(function).parameters) - declared == own


@pytest.mark.parametrize("name", KINDS)
def test_pure_has_every_table_in_the_list_with_the_same_arguments(name):
    assert name in kinds.KINDS
    functions = getattr(pure, name), getattr(bridge, name)
    ours, theirs = (set(inspect.signature(function).parameters) for function in functions)
    assert theirs - {"optimiser"} <= ours
    fits = [inspect.get_annotations(function, eval_str=True)["return"] for function in functions]
    # The criterion is an attribute, which the runner makes a table of.
    for method in set(KINDS[name].tables) - {"criterion"}:
        ours, theirs = (list(inspect.signature(getattr(fit, method)).parameters) for fit in fits)
        assert ours == theirs, method
