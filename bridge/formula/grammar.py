"""Check a formula, and part its variables from the operators between them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from bridge.errors import ModelError
from bridge.formula.expression_reader import COMPARISONS, ExpressionReader, outside_a_function
from bridge.formula.expressions import Column, Node, columns_in, title
from bridge.formula.term_reader import Part, TermReader
from bridge.formula.tokens import DEPTH_CHANGE, Token, tokenize

# lme4's search for random terms takes twice as long for each enclosing bracket or sign.
MAX_LME4_DEPTH = 16


@dataclass(frozen=True)
class Grammar:
    """The formulas that a kind of model takes. Each part comes with the words that refuse a formula."""

    refuses: Mapping[Part, str]
    needs: Mapping[Part, str] = field(default_factory=dict)
    read_by_lme4: bool = False
    takes_events: bool = False
    """Whether the response may be labels, or cbind(events, failures)."""


@dataclass(frozen=True)
class Appearance:
    """One appearance of a variable: a column, or a function of columns."""

    node: Node
    role: str
    """One of response, count (a side of cbind), fixed, offset, slope, group and stratum."""


@dataclass(frozen=True)
class Formula:
    pieces: tuple[str | Appearance, ...]
    """The text is R code made only of operators, numbers, cbind, offset and Error."""

    @property
    def appearances(self) -> list[Appearance]:
        """Returns them in order."""
        return [piece for piece in self.pieces if isinstance(piece, Appearance)]


def check_formula(formula: str, grammar: Grammar, waived: Collection[Part] = ()) -> Formula:
    """Returns the formula, if `grammar` allows it. It may lack `waived`."""
    expressions = ExpressionReader(tokenize(formula))
    pieces = _response(expressions, grammar.takes_events)
    tokens, nodes = _with_whole_variables(expressions)
    tokens = _bracketed(tokens)
    reader = TermReader(tokens)
    terms = reader.right_side()
    if isinstance(pieces[0], Appearance) and {_token_kind(pieces[0].node) + title(pieces[0].node)} in terms:
        raise ModelError("the response cannot also be a fixed term")
    for part, refusal in grammar.refuses.items():
        if reader.parts[part]:
            raise ModelError(refusal)
    for part, refusal in grammar.needs.items():
        if not reader.parts[part] and part not in waived:
            raise ModelError(refusal)
    if reader.parts[Part.STRATA] > 1:
        raise ModelError("a formula can have only one Error() term")
    if reader.parts[Part.STRATA] and reader.parts[Part.OFFSET]:
        raise ModelError("R's aov ignores an offset when there is an Error() term; subtract it from the response")
    if grammar.read_by_lme4 and _enclosure(tokens) > MAX_LME4_DEPTH:
        raise ModelError(f"lme4 cannot read a formula nested more than {MAX_LME4_DEPTH} deep in useful time")
    for place, token in enumerate(tokens):
        if place not in reader.roles:
            pieces.append(reader.rewritten.get(place, _written(token)))
            continue
        variable = Appearance(nodes[token.position], reader.roles[place])
        pieces += ["offset(", variable, ")"] if token.kind == "offset" else [variable]
    return Formula(tuple(pieces))


def _response(reader: ExpressionReader, takes_events: bool) -> list[str | Appearance]:
    if reader.token.is_operator("~"):
        raise ModelError("the formula needs a response before '~'")
    pieces: list[str | Appearance]
    if takes_events and (reader.token.kind, reader.token.text) == ("function", "cbind"):
        counts = [Appearance(node, "count") for node in _unnamed_arguments(reader, 2, "the events and the failures")]
        pieces = ["cbind(", counts[0], ", ", counts[1], ")"]
        if not reader.token.is_operator("~"):
            raise ModelError("cbind() is allowed only as the whole response of a binomial model")
    else:
        pieces = [Appearance(reader.expression(), "response")]
    if not any(list(columns_in(piece.node)) for piece in pieces if isinstance(piece, Appearance)):
        raise ModelError("the response must name a column")
    return pieces


def _unnamed_arguments(reader: ExpressionReader, count: int, wanted: str) -> list[Node]:
    function = reader.token.text
    arguments = reader.arguments()
    if len(arguments) != count or any(name is not None for name, _ in arguments):
        raise ModelError(f"{function}() takes {wanted}, with no names, and then needs ')'")
    return [node for _, node in arguments]


def _token_kind(node: Node) -> str:
    return "column" if isinstance(node, Column) else "variable"


def _with_whole_variables(reader: ExpressionReader) -> tuple[list[Token], dict[int, Node]]:
    """Returns the remaining tokens, with one for each variable or offset; and the expression at each position."""
    tokens: list[Token] = []
    nodes: dict[int, Node] = {}
    while (token := reader.token).kind != "end":
        if token.is_operator(*COMPARISONS, "&", "!"):
            raise outside_a_function(token)
        if token.kind == "string":
            reader.fail("a column, whose name takes backticks and not quotes")
        if token.kind == "function" and token.text == "offset":
            (nodes[token.position],) = _unnamed_arguments(reader, 1, "one argument")
            tokens.append(Token("offset", "offset", token.position))
        elif token.kind == "function" and token.text != "Error":
            nodes[token.position] = reader.call()
            tokens.append(Token("variable", title(nodes[token.position]), token.position))
        else:
            if token.kind == "column":
                nodes[token.position] = Column(token.text)
            tokens.append(token)
            reader.place += 1
    return [*tokens, token], nodes


def _bracketed(tokens: list[Token]) -> list[Token]:
    """R reads `y ~ x | g` as `y ~ (x | g)`."""
    depth, outermost = 0, {}
    for place, token in enumerate(tokens):
        if token.kind == "operator":
            depth += DEPTH_CHANGE.get(token.text, 0)
            if depth == 0:
                outermost[token.text] = place
    if "~" not in outermost or not outermost.keys() & {"|", "||"}:
        return tokens
    start, end = outermost["~"] + 1, tokens[-1]
    opening, closing = Token("operator", "(", tokens[start].position), Token("operator", ")", end.position)
    return [*tokens[:start], opening, *tokens[start:-1], closing, end]


def _enclosure(tokens: list[Token]) -> int:
    """The most brackets and signs that enclose any one operand."""
    brackets, signs, deepest = [0], 0, 0
    awaiting_operand = True
    for token in tokens:
        operator = token.text if token.kind == "operator" else None
        if operator == "(":
            brackets.append(brackets[-1] + signs + 1)
        elif operator == ")":
            brackets.pop()
        if token.kind != "function":
            signs = signs + 1 if awaiting_operand and operator in ("+", "-") else 0
        awaiting_operand = operator not in (None, ")")
        deepest = max(deepest, brackets[-1] + signs)
    return deepest


def _written(token: Token) -> str:
    if token.kind == "number":
        return repr(float(token.text)).removesuffix(".0")
    # Spaces also keep two operators from fusing into a third.
    return f" {token.text} " if token.kind == "operator" and token.text not in "():" else token.text
