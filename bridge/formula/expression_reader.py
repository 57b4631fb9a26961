"""Read one variable of a formula, with R's precedence."""

from bridge.errors import ModelError
from bridge.formula.expressions import Bracket, Chain, Column, Constant, Node, Prefix
from bridge.formula.functions import CallArgument, checked_call, require_allowed
from bridge.formula.tokens import MAX_DEPTH, Cursor, Token

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_BINARY = {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "%in%": 7, "^": 9}
_PREFIX = {"!": 3, "+": 8, "-": 8}
_LOGICAL = (*COMPARISONS, "&", "|", "!", "%in%")
# Each bracket can be entered through a sign or an operator as well.
_MAX_RECURSION = 3 * MAX_DEPTH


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
