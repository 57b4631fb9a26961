"""Read one variable of a formula, with R's precedence, and check its calls against the functions that are allowed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from bridge.errors import ModelError
from bridge.formula.expressions import Bracket, Call, Chain, Choices, Column, Constant, Node, Prefix, constant_of, title
from bridge.formula.tokens import MAX_DEPTH, Cursor, Token

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_BINARY = {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "%in%": 7, "^": 9}
_PREFIX = {"!": 3, "+": 8, "-": 8}
_LOGICAL = (*COMPARISONS, "&", "|", "!", "%in%")
# Each bracket can be entered through a sign or an operator as well.
_MAX_RECURSION = 3 * MAX_DEPTH
CODINGS = ("treatment", "sum", "helmert", "poly")
SUMMARIES = ("mean", "median", "sd")
BASES = ("poly", "ns")

CallArgument = tuple[str | None, Node]
"""With its name, if it is given one."""

_TRUTHS = {"T": True, "True": True, "F": False, "False": False}
_SYNONYMS = {"as.factor": "factor", "splines::ns": "ns"}


def outside_a_function(token: Token) -> ModelError:
    """Returns the refusal of a logical operator that stands among a formula's own."""
    return ModelError(
        f"{token.text!r} (character {token.position + 1}) is allowed only inside a function: use I(), as in I(x > 3)"
    )


class ExpressionReader(Cursor):
    def __init__(self, tokens: list[Token]) -> None:
        super().__init__(tokens)
        self.functions_open = 0
        self.depth = 0

    def expression(self, loosest: int = 0) -> Node:
        """Returns an operand, with the operators after it that bind at least as tightly as `loosest`."""
        self.depth += 1
        if self.depth > _MAX_RECURSION:
            raise ModelError(f"the formula is nested more than {MAX_DEPTH} deep")
        node = self._operand()
        while (precedence := self._precedence()) >= loosest:
            operands, operators = [node], []
            while self._precedence() == precedence:
                operators.append(self._operator())
                operands.append(self.expression(precedence if operators[-1] == "^" else precedence + 1))
            if len(operators) > 1 and operators[0] in (*COMPARISONS, "%in%"):
                raise ModelError("comparisons cannot be chained; join them with &, as in I(1 < x & x < 3)")
            node = Chain(tuple(operands), tuple(operators))
        self.depth -= 1
        return node

    def call(self) -> Node:
        """Returns the call that starts here."""
        function = self.token.text
        require_allowed(function)
        return checked_call(function, self.arguments())

    def arguments(self) -> list[CallArgument]:
        """Returns the arguments of the function whose name is here."""
        self.place += 1
        self.expect("(")
        self.functions_open += 1
        arguments = [self._argument()]
        while self.accept(","):
            arguments.append(self._argument())
        self.expect(")")
        self.functions_open -= 1
        return arguments

    def _argument(self) -> CallArgument:
        name = None
        if self.token.kind == "column" and self.tokens[self.place + 1].is_operator("="):
            name = self.token.text
            self.place += 2
        return name, self.expression()

    def _precedence(self) -> int:
        return _BINARY[self.token.text] if self.token.is_operator(*_BINARY) else -1

    def _operator(self) -> str:
        token = self.token
        if token.text in _LOGICAL and not self.functions_open:
            raise outside_a_function(token)
        self.place += 1
        return token.text

    def _operand(self) -> Node:
        token = self.token
        if token.is_operator(*_PREFIX):
            return Prefix(self._operator(), self.expression(_PREFIX[token.text]))
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return Bracket(inner)
        if token.kind == "function":
            return self.call()
        if token.kind not in ("number", "string", "column"):
            self.fail("a column")
        self.place += 1
        if token.kind != "column":
            return Constant(float(token.text) if token.kind == "number" else token.text)
        if token.text in ("TRUE", "FALSE") and self.functions_open and not token.backticked:
            return Constant(token.text == "TRUE")
        return Column(token.text, token.backticked)


@dataclass(frozen=True)
class _Parameter:
    read: Callable[[Node], object]
    """Returns its value, or None if it is not one that is `wanted`."""
    wanted: str
    by_position: bool = True


@dataclass(frozen=True)
class _Signature:
    operands: tuple[str, ...] = ("x",)
    """Only the first is needed. "..." is any number without names."""
    options: Mapping[str, _Parameter] = field(default_factory=dict)


def _truth(node: Node) -> bool | None:
    if isinstance(node, Column) and not node.backticked:
        return _TRUTHS.get(node.name)
    value = constant_of(node)
    return value if isinstance(value, bool) else None


def _number(node: Node) -> float | None:
    value = constant_of(node)
    return value if isinstance(value, float) else None


def _truth_or_number(node: Node) -> bool | float | None:
    return _number(node) if _truth(node) is None else _truth(node)


def _string(node: Node) -> str | None:
    value = constant_of(node)
    return value if isinstance(value, str) else None


def _numbers(node: Node) -> tuple[object, ...] | None:
    values = node.values if isinstance(node, Choices) else (_number(node),)
    return values if all(isinstance(value, float) for value in values) else None


def _two_numbers(node: Node) -> tuple[object, ...] | None:
    values = _numbers(node)
    return values if values is not None and len(set(values)) == len(values) == 2 else None


def _whole_number(highest: int) -> _Parameter:
    def read(node: Node) -> float | None:
        return _number(node) if _number(node) in range(1, highest + 1) else None

    return _Parameter(read, f"a whole number from 1 to {highest}")


def _reference(node: Node) -> str | float | None:
    position = _number(node)
    if position is None:
        return _string(node)
    return position if position.is_integer() and position >= 1 else None


def _coding(node: Node) -> str | None:
    text = node.name if isinstance(node, Column) else _string(node) or ""
    coding = text.lower().removeprefix("contr.")
    return coding if coding in CODINGS else None


_TRUTH = _Parameter(_truth, "TRUE or FALSE")
_TRUTH_OR_NUMBER = _Parameter(_truth_or_number, "TRUE, FALSE or a number")
_NA_RM = _Parameter(lambda node: _truth(node) or None, "TRUE: missing values are always left out", by_position=False)
_SIGNATURES = {
    "I": _Signature(),
    "log": _Signature(("x", "base")),
    **dict.fromkeys(("log2", "log10", "log1p", "exp", "sqrt", "abs", "factor"), _Signature()),
    "C": _Signature(("object",), {"contr": _Parameter(_coding, f"one of {', '.join(CODINGS)}")}),
    "relevel": _Signature(options={"ref": _Parameter(_reference, "a label in quotes, or a level's position")}),
    "interaction": _Signature(
        ("...",),
        {"sep": _Parameter(_string, "a string", by_position=False), "drop": _Parameter(_truth, "TRUE or FALSE", False)},
    ),
    "scale": _Signature(options={"center": _TRUTH_OR_NUMBER, "scale": _TRUTH_OR_NUMBER}),
    "poly": _Signature(options={"degree": _whole_number(20), "raw": _TRUTH}),
    "ns": _Signature(
        options={
            "df": _whole_number(50),
            "knots": _Parameter(_numbers, "a number, or c() of numbers"),
            "Boundary.knots": _Parameter(_two_numbers, "c() of two different numbers"),
        }
    ),
    **dict.fromkeys(SUMMARIES, _Signature(options={"na.rm": _NA_RM})),
}


def require_allowed(function: str) -> None:
    """Returns nothing, and refuses a function that cannot make a variable or a part of one."""
    if function == "cbind":
        raise ModelError("cbind() is allowed only as the whole response of a binomial model")
    if function in ("offset", "Error"):
        raise ModelError(f"{function}() can only be added to a formula's fixed terms, with '+'")
    if function not in (*_SIGNATURES, *_SYNONYMS, "c"):
        allowed = ", ".join([*_SIGNATURES, "as.factor", "offset"])
        raise ModelError(f"the function {function}() is not allowed in a formula; those allowed are {allowed}")


def checked_call(function: str, arguments: list[CallArgument]) -> Call | Choices:
    """Returns the call, with its arguments matched as R matches them: by full name, and then by position."""
    shown = (title(node) if name is None else f"{name} = {title(node)}" for name, node in arguments)
    written = f"{function}({', '.join(shown)})"
    if function == "c":
        return _choices(arguments, written)
    function = _SYNONYMS.get(function, function)
    signature = _SIGNATURES[function]
    matched, others = _matched(signature, arguments, written)
    operands = (*others, *(matched[name] for name in signature.operands if name in matched))
    if not others and signature.operands[0] not in matched:
        raise ModelError(f"{written} needs a column")
    options = {name: option.read(matched[name]) for name, option in signature.options.items() if name in matched}
    for name, value in options.items():
        if value is None:
            raise ModelError(f"in {written}, {name} must be {signature.options[name].wanted}")
    if function == "relevel" and not options:
        raise ModelError(f"{written} needs ref, the level that is to come first")
    return Call(function, operands, options, written)


def _choices(arguments: list[CallArgument], written: str) -> Choices:
    values = [constant_of(node) for name, node in arguments if name is None]
    constants = tuple(value for value in values if value is not None)
    if len(constants) < len(arguments):
        raise ModelError(f"{written} can hold only numbers, strings, TRUE and FALSE")
    return Choices(constants, written)


def _matched(signature: _Signature, arguments: list[CallArgument], written: str) -> tuple[dict[str, Node], list[Node]]:
    """Returns the arguments by name, and those that "..." takes."""
    known = [name for name in (*signature.operands, *signature.options) if name != "..."]
    matched: dict[str, Node] = {}
    for name, node in arguments:
        if name is None:
            continue
        if name not in known:
            raise ModelError(f"{written} has the unknown argument {name!r}; it takes {', '.join(known)}")
        if name in matched:
            raise ModelError(f"{written} gives {name!r} twice")
        matched[name] = node
    unnamed = [node for name, node in arguments if name is None]
    if "..." in signature.operands:
        return matched, unnamed
    by_position = [*signature.operands, *(name for name, option in signature.options.items() if option.by_position)]
    vacant = [name for name in by_position if name not in matched]
    if len(unnamed) > len(vacant):
        raise ModelError(f"{written} has too many arguments; without names it takes {', '.join(by_position)}")
    return matched | dict(zip(vacant, unnamed, strict=False)), []
