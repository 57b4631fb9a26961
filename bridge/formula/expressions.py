"""A variable of a formula as a tree, and the name that R would give it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Column:
    name: str
    backticked: bool = field(default=False, compare=False)


@dataclass(frozen=True)
class Constant:
    value: float | str | bool


@dataclass(frozen=True)
class Bracket:
    inner: "Node"


@dataclass(frozen=True)
class Prefix:
    operator: str
    operand: "Node"


@dataclass(frozen=True)
class Chain:
    """Operands with operators of one precedence between them. It is flat, so that a long sum is no deep tree."""

    operands: tuple["Node", ...]
    operators: tuple[str, ...]


@dataclass(frozen=True)
class Call:
    function: str
    """One spelling for each function: factor for as.factor, and ns for splines::ns."""
    operands: tuple["Node", ...]
    """The arguments that can hold columns."""
    options: dict[str, object]
    """The other arguments, checked, under their full names."""
    written: str


@dataclass(frozen=True)
class Choices:
    """c(...) of constants."""

    values: tuple[float | str | bool, ...]
    written: str


Node = Column | Constant | Bracket | Prefix | Chain | Call | Choices

_ESCAPES = str.maketrans({'"': '\\"', "\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"})


def title(node: Node) -> str:
    """Returns R's deparse of the expression, without backticks."""
    match node:
        case Column(name):
            return name
        case Constant(bool(value)):
            return str(value).upper()
        case Constant(str(value)):
            return f'"{value.translate(_ESCAPES)}"'
        case Constant(value):
            return _deparsed(float(value))
        case Bracket(inner):
            return f"({title(inner)})"
        case Prefix(operator, operand):
            return operator + title(operand)
        case Chain(operands, operators):
            return joined([title(operand) for operand in operands], operators)
    return node.written


def joined(operands: Sequence[str], operators: Sequence[str]) -> str:
    """Returns the operands with the operators between them, spaced as R spaces them."""
    pieces = [operands[0]]
    for operator, operand in zip(operators, operands[1:], strict=True):
        pieces += [operator if operator in ("/", "^") else f" {operator} ", operand]
    return "".join(pieces)


def _deparsed(number: float) -> str:
    """R keeps up to 15 digits, and uses an exponent only where that is shorter."""
    digits, exponent = f"{number:.14e}".split("e")
    digits = digits.rstrip("0").rstrip(".")
    decimals = max(len(digits.replace(".", "")) - 1 - int(exponent), 0)
    return min(f"{number:.{decimals}f}", f"{digits}e{exponent}", key=len)


def columns_in(node: Node) -> Iterator[str]:
    """Returns the name of each column that appears, in order."""
    match node:
        case Column(name):
            yield name
        case Bracket(inner) | Prefix(_, inner):
            yield from columns_in(inner)
        case Chain(operands) | Call(_, operands):
            for operand in operands:
                yield from columns_in(operand)


def unwrapped(node: Node) -> Node:
    """Returns what is inside any brackets and I(), which change no value."""
    match node:
        case Bracket(inner) | Call("I", (inner,)):
            return unwrapped(inner)
    return node


def constant_of(node: Node) -> float | str | bool | None:
    """Returns the value of a string, of TRUE or FALSE, or of a number with any sign; and otherwise None."""
    match node:
        case Constant(value):
            return value
        case Bracket(inner):
            return constant_of(inner)
        case Prefix("+" | "-" as sign, Constant(float(value))):
            return -value if sign == "-" else value
    return None
