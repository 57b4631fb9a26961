"""How an option is declared: as a field of a dataclass, made by `option`.

Its flag, its key in a plan, its conversion, its help and its row in the manual all come from that one declaration.
Nothing here imports numpy, so that `ixtrial --help` need not wait for it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cache
from numbers import Real
from typing import Any, Self

from ixtrial.errors import InputError, quoted

# The kinds of value that TOML has, in the words of an error message.
TEXT, NUMBER, TRUTH, LIST, TABLE = "text in quotes", "a number", "true or false", "a list", "a table in braces"


@dataclass(frozen=True, eq=False)
class Form:
    """What an option takes."""

    kinds: tuple[str, ...]
    convert: Callable[[str, Any], Any] = lambda _, value: value  # from the option's name and the value as it was given
    _: KW_ONLY
    flag_type: Any = str  # what the command line reads; a list, if the flag may be repeated
    from_flag: Callable[[Any], Any] | None = None  # from that to the value that Python takes, if they differ
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    names_columns: bool = False


@dataclass(frozen=True)
class Mode:
    """Something that must be true of an analysis or a scenario for an option to have a meaning in it."""

    purpose: str  # it completes "This option is for ..."


@dataclass(frozen=True)
class Option:
    form: Form
    help: str
    _: KW_ONLY
    modes: tuple[Mode, ...] = ()
    metavar: str | None = None
    flags: tuple[str, ...] = ()  # where they are not just the name; "--on/--off" for a switch
    alias: str | None = None  # another spelling, as a keyword, a key and a flag
    only_in: str | None = None  # the one command that has it
    is_trial_wide: bool = False  # whether every analysis of a trial would share it
    default: Any = None
    name: str = ""  # the field's

    @property
    def every_flag(self) -> tuple[str, ...]:
        return self.flags or tuple(f"--{name.replace('_', '-')}" for name in (self.name, self.alias) if name)

    def flag_for(self, value: Any) -> str:
        on, _, off = self.every_flag[0].partition("/")
        return off if value is False and off else on

    def asks_for_something(self, value: Any) -> bool:
        """To decline what is not there does no harm, and a plan may do so for all its analyses at once."""
        if value is False or (isinstance(value, str) and not value):
            return self.default is True
        if self.default is None:
            # An array would be compared entry by entry.
            return value is not None
        return bool(value != self.default)


def option(form: Form, help: str, **details: Any) -> Any:
    """A field, with its `Option`."""
    declared = Option(form, help, **details)
    if isinstance(declared.default, dict):
        return field(default_factory=dict, metadata={"option": declared})
    return field(default=declared.default, metadata={"option": declared})


@dataclass(frozen=True)
class Options:
    """The base of a dataclass whose every field is an option."""

    @classmethod
    @cache
    def declared(cls, command: str | None = None) -> dict[str, Option]:
        options = [replace(each.metadata["option"], name=each.name) for each in fields(cls)]
        return {option.name: option for option in options if command is None or option.only_in in (None, command)}

    @classmethod
    def of(cls, **given: Any) -> Self:
        """From values as a user gives them. None stands for the default."""
        values = {name: value for name, value in given.items() if value is not None}
        for name, option in cls.declared().items():
            if option.alias in values:
                other = values.pop(option.alias)
                if values.setdefault(name, other) != other:
                    raise InputError(f"{option.alias} is another spelling of {name}, and the two differ: give one.")
            if name in values:
                values[name] = option.form.convert(name, values[name])
        return cls(**values)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From the `locals()` of a function that has the options among its parameters."""
        names = [name for option in cls.declared().values() for name in (option.name, option.alias) if name]
        return cls.of(**{name: arguments[name] for name in names if name in arguments})

    @classmethod
    def described(cls, command: str) -> str:
        """For the end of a docstring, so that `help` shows them."""
        options = cls.declared(command).values()
        return "\n".join(["    Options:", *(f"        {option.name}: {option.help}" for option in options)])

    def asked_for(self, mode: Mode) -> dict[str, Any]:
        """The options of one mode that were given."""
        return {
            name: getattr(self, name)
            for name, option in self.declared().items()
            if mode in option.modes and option.asks_for_something(getattr(self, name))
        }

    def refuse_unless(self, holds: object, *modes: Mode, because: str = "") -> None:
        """The one refusal of an option that has no meaning. It is called as soon as each mode is known."""
        if holds:
            return
        for mode in modes:
            for name, value in self.asked_for(mode).items():
                raise InputError(f"{because} {self.declared()[name].flag_for(value)} is for {mode.purpose}.".lstrip())


def one_or_more(value: Any) -> list[Any]:
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str | bytes) else [value]


def as_label(value: Any) -> str:
    from pure.entrances.columns import level_label

    return level_label(value)


def check_probability(name: str, value: object, example: float) -> None:
    if not isinstance(value, float) or not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, as {example} does; {value!r} does not.")


def is_a_number(value: Any) -> bool:
    # Compared as it is, since an integer may be too large to be a float.
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and bool(abs(value) < 1e100)


def number(what: str, value: Any) -> float:
    if not is_a_number(value):
        raise InputError(f"{what} must be a finite number; {quoted(value)} is not.")
    return float(value)


def choice(*choices: str) -> Form:
    """In any case. Among them, "none" is as good as leaving the option out."""
    offered = [each for each in choices if each != "none"]

    def chosen(name: str, value: Any) -> str | None:
        text = str(value).lower()
        if text not in choices:
            raise InputError(f"{name} must be {' or '.join(map(repr, offered))}, not {value!r}.")
        return None if text == "none" else text

    return Form((TEXT,), chosen, metavar="|".join(offered), choices=choices)


def _one_label(name: str, value: Any) -> str:
    if isinstance(value, bool) or len(one_or_more(value)) != 1:
        several = " For a column for each visit, give visits." if name == "visit" else ""
        raise InputError(f"{name} takes one name or label, not {value!r}.{several}")
    return as_label(one_or_more(value)[0])


def _labels(_: str, value: Any) -> tuple[str, ...]:
    return tuple(map(as_label, one_or_more(value)))


def _truth(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


WORDS = Form((TEXT,), metavar="NAME")
SWITCH = Form((TRUTH,), _truth, flag_type=bool)
COLUMN = Form((TEXT,), _one_label, metavar="COLUMN", names_columns=True)
COLUMNS = Form((TEXT, LIST), _labels, flag_type=list[str], metavar="COLUMN", names_columns=True)
# A label that is a code may be given as the number that it is.
LABEL = Form((TEXT, NUMBER), _one_label, metavar="LABEL")
LABELS = Form((TEXT, NUMBER, LIST), _labels, flag_type=list[str], metavar="LABEL")
