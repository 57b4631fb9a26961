"""Flags: those that several subcommands share, and those made from declared options."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, get_origin

from typer import Argument, Context, Option

from ixtrial import options as declaring
from ixtrial.errors import InputError
from ixtrial.settings import Settings

Command = Callable[..., None]

File = Annotated[str, Argument(metavar="FILE", help="The trial's data; - for standard input.")]
Force = Annotated[bool, Option("--force", help="Replace output that already exists.")]


def refuse_beside(mode: str, context: Context, *names: str) -> None:
    """`mode` says what a flag has the command do instead, so that it has no use for the parameters with these names."""
    for parameter in context.command.params:
        if parameter.name in names and _differs(context.params[parameter.name], parameter.default):
            raise InputError(f"{mode}, so {parameter.opts[0]} would have no effect. Leave one of them out.")


def _differs(given: Any, default: Any) -> bool:
    """A flag that may be repeated arrives as a tuple."""
    return list(given) != list(default or ()) if isinstance(given, tuple) else bool(given != default)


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


def as_keywords(flags: Mapping[str, Any], options: type[declaring.Options] = Settings) -> dict[str, Any]:
    """With each flag's text made into the value that Python takes, where the two differ."""
    keywords = dict(flags)
    for name, option in options.declared().items():
        if option.form.from_flag and flags.get(name) is not None:
            keywords[name] = option.form.from_flag(flags[name])
    return keywords
