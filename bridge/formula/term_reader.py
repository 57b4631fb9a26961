"""Read the terms on the right of a formula, once each variable is one token.

R does the real expansion into terms. The one here only bounds its size, before R is asked.
"""

from collections import Counter
from enum import Enum, auto

from bridge.errors import ModelError
from bridge.formula.tokens import DEPTH_CHANGE, Cursor, Token

MAX_TERMS = 1_000

Terms = set[frozenset[str]]


class Part(Enum):
    """What a formula can have besides its response and fixed terms."""

    RANDOM = auto()
    STRATA = auto()
    OFFSET = auto()


def _bounded(terms: Terms, others: int = 0) -> Terms:
    if len(terms) + others > MAX_TERMS:
        raise ModelError(f"the formula expands to more than {MAX_TERMS:,} terms")
    return terms


def _crossed(left: Terms, right: Terms) -> Terms:
    # R would drop the x of `1*x` and of `x:offset(w)`, without a word.
    if not left or not right or not all(left | right):
        raise ModelError("0, 1, offset() and random terms can only be added to a formula, with '+'")
    terms: Terms = set()
    for term in left:
        terms.update(term | other for other in right)
        _bounded(terms)
    return terms


def _whole(terms: Terms) -> Terms:
    return {frozenset().union(*terms)}


class TermReader(Cursor):
    """Recursive descent, with a method for each of R's levels of precedence."""

    def __init__(self, tokens: list[Token]) -> None:
        super().__init__(tokens)
        self.role = "fixed"
        # Of the variable at each place.
        self.roles: dict[int, str] = {}
        # For tokens that R or lme4 would refuse or misread as they stand.
        self.rewritten: dict[int, str] = {}
        self.parts: Counter[Part] = Counter()
        self.terms_elsewhere = 0

    def right_side(self) -> Terms:
        """Returns the fixed terms. The tokens run from the tilde to the end."""
        self.expect("~")
        terms = _bounded(self.sum(), self.terms_elsewhere)
        if self.token.kind != "end":
            self.fail("an operator or the end")
        return terms

    def sum(self) -> Terms:
        start = self.place
        terms = self.product()
        while operator := self.accept("+", "-"):
            if operator == "-" and not terms:
                self.keep_subtraction(start)
            right = self.product()
            terms = _bounded(terms | right) if operator == "+" else terms - right
        return terms

    def keep_subtraction(self, start: int) -> None:
        """lme4 would fit `(1|g) - x` as `x + (1|g)`, and `(1|g) - 1` with an intercept."""
        if not any(token.is_operator("|", "||") for token in self.tokens[start : self.place]):
            return
        if self.tokens[start - 1].text != "~":
            raise ModelError("within brackets, nothing can be subtracted from a random term")
        self.rewritten[start - 1] = " ~ 1 + "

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
        signs = []
        while sign := self.accept("+", "-"):
            signs.append(sign)
        base = terms = self.atom()
        if self.accept("^"):
            token = self.tokens[self.place]
            if token.kind != "number" or not float(token.text).is_integer() or float(token.text) < 1:
                self.fail("a positive whole power")
            if float(token.text) > MAX_TERMS:
                raise ModelError(f"the power {token.text} in the formula is above {MAX_TERMS:,}")
            if float(token.text) == 1:
                self.rewritten |= {self.place - 1: "", self.place: ""}
            self.place += 1
            newest = base
            for _ in range(int(float(token.text)) - 1):
                newest = _crossed(newest, base) - terms
                terms = _bounded(terms | newest)
                if not newest:
                    break
        return set() if "-" in signs else terms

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
            self.role = "stratum"
            self.terms_elsewhere += len(self.sum())
            self.role = "fixed"
            self.expect(")")
            self.require_added(start)
            self.parts[Part.STRATA] += 1
            return set()
        if token.kind == "offset" and self.role == "fixed":
            self.roles[start] = "offset"
            self.place += 1
            self.require_added(start)
            self.parts[Part.OFFSET] += 1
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
            raise ModelError("a random term, offset() or Error() can only be added to a formula, with '+'")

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
        self.role = "slope"
        slopes = self.sum()
        if not slopes:
            self.rewritten[self.place] = " | "
        self.expect("|", "||")
        start = self.place
        self.role = "group"
        groups = self.grouping()
        self.role = "fixed"
        inside = self.tokens[start + 1 : self.place - 1]
        if (self.tokens[start].kind, self.tokens[start].text) == ("operator", "(") and all(
            token.text not in DEPTH_CHANGE for token in inside
        ):
            self.rewritten |= {start: "", self.place - 1: ""}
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
        token = self.token
        if token.kind not in ("column", "variable"):
            self.fail("a column")
        self.roles[self.place] = self.role
        self.place += 1
        return {frozenset({token.kind + token.text})}
