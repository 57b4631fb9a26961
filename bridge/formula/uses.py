"""What a model's variables are: the columns that R receives, and the variables that R computes from them."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from bridge import columns


class Need(Enum):
    """What a column must hold, where it stands."""

    ANYTHING = auto()
    LABELS = auto()
    NUMBERS = auto()
    OPERANDS = auto()
    """Numbers, or true and false."""


class Gives(Enum):
    """What an expression's values are."""

    NUMBERS = "numbers"
    TRUTHS = "truths"
    LEVELS = "levels"
    """A factor made of the labels of columns."""
    CLASSES = "classes"
    """A factor made of a computed value."""


@dataclass(frozen=True)
class Use:
    """One appearance of a column."""

    column: str
    role: str
    """That of its variable, or one of weights, offset and residual."""
    need: Need
    is_input: bool = False
    """Whether it stands inside a variable that R computes."""


@dataclass(frozen=True)
class Variable:
    """One of R's columns. A column of the data gives two if it is a number in one place and a label in another."""

    column: str
    title: str
    is_factor: bool
    coding: str | None = None


@dataclass(frozen=True)
class Computed:
    """A variable that R computes."""

    title: str
    gives: Gives
    expression: str
    """R code made only of safe names, numbers, operators and allowed functions."""
    strings: tuple[str, ...]
    """The values of s1_, s2_, ..."""
    coding: str | None

    @property
    def is_factor(self) -> bool:
        """Returns whether the model takes it as one."""
        return self.gives is not Gives.NUMBERS

    def plain(self) -> dict[str, Any]:
        """Returns what R receives."""
        plain: dict[str, Any] = {
            "name": columns.checked_text(self.title),
            "gives": self.gives.value,
            "expression": self.expression,
        }
        return plain | ({"strings": list(self.strings)} if self.strings else {})
