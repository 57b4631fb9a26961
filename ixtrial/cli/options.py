"""Flags: those that several subcommands share, those made from declared options, and how their values are read."""

import inspect
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Annotated, Any, get_origin

from typer import Argument, Option

from ixtrial import options as declaring
from ixtrial.errors import InputError
from ixtrial.settings import CONDITIONS, WEIGHTS, Settings

Command = Callable[..., None]

File = Annotated[str, Argument(metavar="FILE", help="The trial's data; - for standard input.")]
Force = Annotated[bool, Option("--force", help="Replace output that already exists.")]


def also_taking(shared: Command) -> Callable[[Command], Command]:
    """Give a command the options that `shared` declares; they arrive in its **keywords."""
    return _extended_by(list(inspect.signature(shared).parameters.values()))


def taking(options: Mapping[str, declaring.Option]) -> Callable[[Command], Command]:
    """Give a command a flag for each option. They arrive in its **keywords, for `as_keywords` to read."""
    return _extended_by([_flag(option) for option in options.values()])


def _extended_by(added: list[inspect.Parameter]) -> Callable[[Command], Command]:
    def extend(command: Command) -> Command:
        own = inspect.signature(command)
        named = [parameter for parameter in own.parameters.values() if parameter.kind is not parameter.VAR_KEYWORD]
        command.__signature__ = own.replace(parameters=[*named, *added])  # type: ignore[attr-defined]
        command.__annotations__ |= {parameter.name: parameter.annotation for parameter in added}
        return command

    return extend


def _flag(option: declaring.Option) -> inspect.Parameter:
    form = option.form
    repeats = get_origin(form.flag_type) is list
    text = f"{option.help} Repeat it for more." if repeats else option.help
    flag = Option(*option.every_flag, metavar=option.metavar or form.metavar, help=text)
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None if repeats else option.default,
        annotation=Annotated[form.flag_type | None, flag],
    )


def as_keywords(flags: dict[str, Any]) -> dict[str, Any]:
    """The options that are tables are written on the command line as NAME=VALUE."""
    readers = {CONDITIONS: conditions, WEIGHTS: _contrasts}
    keywords = dict(flags)
    for name, option in Settings.declared().items():
        if option.form in readers and flags.get(name):
            keywords[name] = readers[option.form](flags[name])
    return keywords


def _contrasts(items: list[str]) -> dict[str, Any]:
    """Weights; or, for a formula, the name of a coding."""
    given = assignments(items, "--contrast")
    return {name: text if text[:1].isalpha() else numbers(text) for name, text in given.items()}


def conditions(items: list[str] | None) -> dict[str, list[str]]:
    """The values to keep in each column. A value may itself hold an equals sign."""
    where: dict[str, list[str]] = {}
    for item in items or []:
        column, equals, value = item.partition("=")
        if not equals or not column.strip() or column.endswith(("!", "<", ">")):
            raise InputError(f"--where takes COLUMN=VALUE, repeated for each value to keep; {item!r} is not that.")
        where.setdefault(column.strip(), []).append(value)
    return where


def assignments(items: list[str] | None, flag: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items or []:
        name, _, value = item.rpartition("=")
        if not name.strip() or name.strip() in pairs:
            raise InputError(f"{flag} takes NAME=VALUE, with each name once; {item!r} is not that.")
        pairs[name.strip()] = value.strip()
    return pairs


def quantities(items: list[str] | None, flag: str) -> dict[str, float] | None:
    """From NAME=NUMBER pairs, in several options or joined by commas."""
    pairs = assignments([pair for item in items or [] for pair in item.split(",")], flag)
    return {name: numbers(text)[0] for name, text in pairs.items()} or None


def numbers(text: str) -> list[float]:
    try:
        return [float(Fraction(part.strip())) for part in text.split(",")]
    except (ValueError, ArithmeticError):
        raise InputError(f"{text!r} is not a number, or a list of them such as 1/2,1/2,-1.") from None
