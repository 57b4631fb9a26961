"""Check a formula, and write it again in safe names.

R does the real expansion into terms. The one here only bounds its size, before R is asked.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NoReturn

from bridge.errors import ModelError
from bridge.tokens import DEPTH_CHANGE, Token, tokenize

MAX_TERMS = 1_000
# lme4's search for random terms takes twice as long for each enclosing bracket or sign.
MAX_LME4_DEPTH = 16

Terms = set[frozenset[str]]


class Part(Enum):
    """What a formula can have besides its response and fixed terms."""

    RANDOM = auto()
    STRATA = auto()


@dataclass(frozen=True)
class Grammar:
    """The formulas that a kind of model takes. Each part comes with the words that refuse a formula."""

    refuses: Mapping[Part, str]
    needs: Mapping[Part, str] = field(default_factory=dict)
    read_by_lme4: bool = False


@dataclass(frozen=True)
class Formula:
    safe: str
    """R code made only of operators, numbers, allowed functions and safe names."""
    roles: dict[str, set[str]]
    """Each column, in order of appearance, and where it stands: response, fixed, slope, group or stratum."""


def safe_name(position: int) -> str:
    """Returns R's name for the column at `position`, counted from 0."""
    return f"v{position + 1}_"


def check_formula(formula: str, grammar: Grammar, waived: Collection[Part] = ()) -> Formula:
    """Returns the formula in safe names, with its columns' roles, if `grammar` allows it. It may lack `waived`."""
    tokens = tokenize(formula)
    reader = _Reader(tokens)
    reader.formula()
    for part, refusal in grammar.refuses.items():
        if reader.parts[part]:
            raise ModelError(refusal)
    for part, refusal in grammar.needs.items():
        if not reader.parts[part] and part not in waived:
            raise ModelError(refusal)
    if reader.parts[Part.STRATA] > 1:
        raise ModelError("a formula can have only one Error() term")
    if grammar.read_by_lme4 and _enclosure(tokens) > MAX_LME4_DEPTH:
        raise ModelError(f"lme4 cannot read a formula nested more than {MAX_LME4_DEPTH} deep in useful time")
    names = {column: safe_name(position) for position, column in enumerate(reader.roles)}
    return Formula("".join(_written(token, names) for token in tokens), dict(reader.roles))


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


def _written(token: Token, names: dict[str, str]) -> str:
    if token.kind == "column":
        return names[token.text]
    if token.kind == "number":
        return repr(float(token.text)).removesuffix(".0")
    # Spaces also keep two operators from fusing into a third.
    return f" {token.text} " if token.kind == "operator" and token.text not in "():" else token.text


def _bounded(terms: Terms, others: int = 0) -> Terms:
    if len(terms) + others > MAX_TERMS:
        raise ModelError(f"the formula expands to more than {MAX_TERMS:,} terms")
    return terms


def _crossed(left: Terms, right: Terms) -> Terms:
    terms: Terms = set()
    for term in left:
        terms.update(term | other for other in right)
        _bounded(terms)
    return terms


def _whole(terms: Terms) -> Terms:
    return {frozenset().union(*terms)}


class _Reader:
    """Recursive descent, with a method for each of R's levels of precedence."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.place = 0
        self.role = "response"
        self.roles: defaultdict[str, set[str]] = defaultdict(set)
        self.parts: Counter[Part] = Counter()
        self.terms_elsewhere = 0

    def formula(self) -> None:
        if self.accept("~"):
            raise ModelError("the formula needs a response before '~'")
        self.arithmetic()
        if not self.roles:
            raise ModelError("the response must name a column")
        self.expect("~")
        with self.standing_as("fixed"):
            terms = self.sum()
        _bounded(terms, self.terms_elsewhere)
        if self.tokens[self.place].kind != "end":
            self.fail("an operator or the end")

    def sum(self) -> Terms:
        terms = self.product()
        while operator := self.accept("+", "-"):
            right = self.product()
            terms = _bounded(terms | right) if operator == "+" else terms - right
        return terms

    def product(self) -> Terms:
        terms = self.nesting()
        while operator := self.accept("*", "/"):
            right = self.nesting()
            added = right | _crossed(terms, right) if operator == "*" else _crossed(_whole(terms), right)
            terms = _bounded(terms | added)
        return terms

    def nesting(self) -> Terms:
        terms = self.interaction()
        while self.accept("%in%"):
            terms = _crossed(terms, _whole(self.interaction()))
        return terms

    def interaction(self) -> Terms:
        terms = self.power()
        while self.accept(":"):
            terms = _crossed(terms, self.power())
        return terms

    def power(self) -> Terms:
        while self.accept("+", "-"):
            pass
        base = terms = self.atom()
        if self.accept("^"):
            token = self.tokens[self.place]
            if token.kind != "number" or not float(token.text).is_integer() or float(token.text) < 1:
                self.fail("a positive whole power")
            if float(token.text) > MAX_TERMS:
                raise ModelError(f"the power {token.text} in the formula is above {MAX_TERMS:,}")
            self.place += 1
            newest = base
            for _ in range(int(float(token.text)) - 1):
                newest = _crossed(newest, base) - terms
                terms = _bounded(terms | newest)
        return terms

    def atom(self) -> Terms:
        start = self.place
        token = self.tokens[start]
        if token.kind == "number":
            if float(token.text) not in (0, 1):
                self.fail("a term (the only numbers that are terms are 0 and 1)")
            self.place += 1
            return set()
        if token.kind == "function" and token.text == "Error" and self.role == "fixed":
            self.place += 1
            self.expect("(")
            with self.standing_as("stratum"):
                self.terms_elsewhere += len(self.sum())
            self.expect(")")
            self.require_added(start)
            self.parts[Part.STRATA] += 1
            return set()
        if self.accept("("):
            is_random = self.role == "fixed" and self.bar_ahead()
            terms = self.random_term() if is_random else self.sum()
            self.expect(")")
            if is_random:
                self.require_added(start)
            return terms
        return self.variable()

    def require_added(self, start: int) -> None:
        """lme4 would fit `x*(1|g)` and `x - (1|g)` as `x + (1|g)`, without a word."""
        before, after = self.tokens[start - 1], self.tokens[self.place]
        if before.text not in ("~", "+", "(") or after.text in ("*", "/", ":", "^", "%in%"):
            raise ModelError("a random term or Error() can only be added to a formula, with '+'")

    def bar_ahead(self) -> bool:
        depth = 0
        for token in self.tokens[self.place :]:
            if token.kind != "operator":
                continue
            if depth == 0 and token.text in ("|", "||"):
                return True
            if depth == 0 and token.text == ")":
                return False
            depth += DEPTH_CHANGE.get(token.text, 0)
        return False

    def random_term(self) -> Terms:
        with self.standing_as("slope"):
            slopes = self.sum()
        self.expect("|", "||")
        with self.standing_as("group"):
            groups = self.grouping()
        self.terms_elsewhere += max(len(slopes), 1) * groups
        self.parts[Part.RANDOM] += 1
        return set()

    def grouping(self) -> int:
        """Read `a`, `a:b` or `a/b`, and count the grouping factors."""
        groups = 0
        operator: str | None = "/"
        while operator:
            if operator == "/":
                groups += 1
            if self.accept("("):
                groups += self.grouping() - 1
                self.expect(")")
            else:
                self.variable()
            operator = self.accept(":", "/")
        return groups

    def variable(self) -> Terms:
        start = self.place
        token = self.tokens[start]
        if token.kind == "column":
            self.roles[token.text].add(self.role)
            self.place += 1
        elif token.kind == "function" and token.text != "Error":
            self.place += 1
            self.expect("(")
            # A function needs the column's numbers, even where its result is a grouping factor.
            with self.standing_as({"group": "slope", "stratum": "fixed"}.get(self.role, self.role)):
                self.arithmetic()
            self.expect(")")
        else:
            self.fail("a column")
        return {frozenset({" ".join(token.text for token in self.tokens[start : self.place])})}

    def arithmetic(self) -> None:
        while True:
            while self.accept("+", "-"):
                pass
            if self.tokens[self.place].kind == "number":
                self.place += 1
            elif self.accept("("):
                self.arithmetic()
                self.expect(")")
            else:
                self.variable()
            if not self.accept("+", "-", "*", "/", "^"):
                return

    @contextmanager
    def standing_as(self, role: str) -> Iterator[None]:
        outer, self.role = self.role, role
        yield
        self.role = outer

    def accept(self, *operators: str) -> str | None:
        token = self.tokens[self.place]
        if token.kind != "operator" or token.text not in operators:
            return None
        self.place += 1
        return token.text

    def expect(self, *operators: str) -> None:
        if not self.accept(*operators):
            self.fail(repr(operators[0]))

    def fail(self, wanted: str) -> NoReturn:
        token = self.tokens[self.place]
        found = "ends" if token.kind == "end" else f"has {token.text!r} at character {token.position + 1}"
        raise ModelError(f"the formula {found}, where it needs {wanted}")
