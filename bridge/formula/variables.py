"""Turn a formula's variables into R's columns, and into safe expressions from which R computes the others.

What an expression means depends on what its columns hold, so that is checked here.
r_scripts/runtime/variables.R reads them.
"""

from collections.abc import Mapping, Set

from bridge import columns
from bridge.errors import ModelError
from bridge.formula.expression_reader import BASES, COMPARISONS, SUMMARIES
from bridge.formula.expressions import (
    Bracket,
    Call,
    Chain,
    Choices,
    Column,
    Constant,
    Node,
    Prefix,
    columns_in,
    constant_of,
    joined,
    title,
    unwrapped,
)
from bridge.formula.grammar import Appearance, Formula
from bridge.formula.uses import Computed, Gives, Need, Use, Variable

_FACTORS = ("factor", "C", "relevel", "interaction")


class Variables:
    """Collects a model's variables, and gives each a safe name.

    `contents` says what each column holds. Contrasts or Error() make factors of the `declared`, whatever they hold.
    """

    def __init__(self, contents: Mapping[str, str], declared: Set[str], takes_events: bool) -> None:
        self.contents = contents
        self.declared = declared
        self.takes_events = takes_events
        self.uses: dict[Variable, list[Use]] = {}
        self.computed: dict[Computed, set[str]] = {}

    @property
    def every_use(self) -> list[Use]:
        """Returns those of all the columns."""
        return [use for uses in self.uses.values() for use in uses]

    def roles_of(self, variable: Variable | Computed) -> set[str]:
        """Returns the roles in which the variable itself stands."""
        if isinstance(variable, Computed):
            return self.computed[variable]
        return {use.role for use in self.uses[variable] if not use.is_input}

    def safe_formula(self, formula: Formula) -> str:
        """Returns the R code, with a safe name for each variable."""
        return "".join(piece if isinstance(piece, str) else self.safe_name(piece) for piece in formula.pieces)

    def holds_labels(self, name: str) -> bool:
        """Returns whether the column is a factor where it stands alone."""
        return name in self.declared or self.contents[name] in columns.LABELS

    def column(self, use: Use, called: str | None = None, coding: str | None = None) -> str:
        """Returns the safe name of a column, which the tables may know as something else, such as factor(x)."""
        name = use.column
        if use.need in (Need.ANYTHING, Need.LABELS):
            is_factor = use.need is Need.LABELS or self.holds_labels(name)
        elif name in self.declared and self.contents[name] != columns.BOOLEANS:
            raise ModelError(f"{name!r} is a factor, so it cannot stand where a number is needed")
        else:
            is_factor = False
        variable = Variable(name, called or name, is_factor, coding)
        self.uses.setdefault(variable, []).append(use)
        return f"v{list(self.uses).index(variable) + 1}_"

    def safe_name(self, appearance: Appearance) -> str:
        """Returns the safe name of a variable."""
        node, role = appearance.node, appearance.role
        need = self._need(role)
        wants_numbers = need in (Need.NUMBERS, Need.OPERANDS)
        match node:
            case Column(name):
                return self.column(Use(name, role, need))
            case Call("factor" | "C", (Column(name),)) if not wants_numbers:
                return self.column(Use(name, role, Need.LABELS), title(node), _coding_of(node))
        writer = SafeWriter(self, role)
        inner = unwrapped(node)
        if isinstance(node, Call) and node.function in BASES and role in ("fixed", "slope", "stratum"):
            expression, gives = writer.call_of_numbers(node), Gives.NUMBERS
        elif isinstance(node, Call) and node.function in SUMMARIES:
            raise ModelError(f"{title(node)} is one number: use it inside another function, as in I(x - mean(x))")
        elif wants_numbers:
            expression, gives = writer.number(inner), Gives.NUMBERS
        else:
            expression, gives = writer.anything(inner), writer.gives(inner)
        if not any(columns_in(node)):
            if role == "count":
                return expression
            raise ModelError(f"{title(node)} names no column, and R's model frame cannot hold a constant")
        if role == "group" and gives is Gives.NUMBERS:
            raise ModelError(f"a group must be a column or a factor, and {title(node)} gives numbers; use factor()")
        if role == "response" and gives is Gives.TRUTHS:
            gives = Gives.NUMBERS
        computed = Computed(title(node), gives, expression, tuple(writer.strings), _coding_of(inner))
        self.computed.setdefault(computed, set()).add(role)
        return f"f{list(self.computed).index(computed) + 1}_"

    def _need(self, role: str) -> Need:
        if role in ("group", "stratum"):
            return Need.LABELS
        if role == "count" or (role == "response" and not self.takes_events):
            return Need.OPERANDS
        return Need.NUMBERS if role == "offset" else Need.ANYTHING


def _coding_of(node: Node) -> str | None:
    return str(node.options["contr"]) if isinstance(node, Call) and "contr" in node.options else None


class SafeWriter:
    """Each method checks that an expression can stand where it does, and returns its code."""

    def __init__(self, variables: Variables, role: str) -> None:
        self.variables = variables
        self.role = role
        self.strings: list[str] = []

    def column(self, name: str, need: Need) -> str:
        """Returns the safe name of a column that stands inside the expression."""
        return self.variables.column(Use(name, self.role, need, is_input=True))

    def gives(self, node: Node) -> Gives:
        """Returns what the expression's values are."""
        match unwrapped(node):
            case Column(name) if self.variables.holds_labels(name):
                return Gives.LEVELS
            case Call(function, operands) if function in _FACTORS:
                of_columns = (
                    isinstance(unwrapped(each), Column) or self.gives(each) is Gives.LEVELS for each in operands
                )
                return Gives.LEVELS if all(of_columns) else Gives.CLASSES
            case Prefix("!") | Chain(_, ("&" | "|" | "%in%", *_)):
                return Gives.TRUTHS
            case Chain(_, (operator,)) if operator in COMPARISONS:
                return Gives.TRUTHS
        return Gives.NUMBERS

    def anything(self, node: Node) -> str:
        """Returns the code of a factor, or of numbers, whichever the expression gives."""
        node = unwrapped(node)
        if isinstance(node, Column):
            return self.column(node.name, Need.ANYTHING)
        return self.factor(node) if self.gives(node) in (Gives.LEVELS, Gives.CLASSES) else self.number(node)

    def number(self, node: Node) -> str:
        """Returns the code of numbers, among which true and false are 1 and 0."""
        match node:
            case Column(name):
                return self.column(name, Need.OPERANDS)
            case Constant(value) if not isinstance(value, str):
                return self._constant(value)
            case Bracket(inner) | Call("I", (inner,)):
                return f"({self.number(inner)})"
            case Prefix(operator, operand):
                return f"{operator} {self.number(operand)}"
            case Chain((left, right), (operator,)) if operator in (*COMPARISONS, "%in%"):
                return self._comparison(left, operator, right)
            case Chain(operands, operators):
                return joined([self.number(operand) for operand in operands], operators)
            case Call(function) if function in BASES:
                raise ModelError(
                    f"{title(node)} gives several columns, so it cannot be inside a function, or be an outcome, an "
                    "offset or a group"
                )
            case Call(function) if function in _FACTORS:
                raise ModelError(f"{title(node)!r} is a factor, so it cannot stand where a number is needed")
            case Call():
                return self.call_of_numbers(node)
            case Choices():
                raise ModelError(f"{title(node)} can only follow %in%, or give the knots of ns()")
        raise ModelError(f"the string {title(node)} can only be compared with text or a factor, by ==, != or %in%")

    def call_of_numbers(self, call: Call) -> str:
        """Returns the code of a function that takes numbers."""
        arguments = [self.number(operand) for operand in call.operands]
        if call.function not in SUMMARIES:
            arguments += [f"{name} = {self._constant(value)}" for name, value in call.options.items()]
        return f"{call.function}({', '.join(arguments)})"

    def factor(self, node: Node) -> str:
        """Returns the code of any values, taken as a factor."""
        match node := unwrapped(node):
            case Column(name):
                return self.column(name, Need.LABELS)
            case Call("factor" | "C", (inner,)):
                return self.factor(inner)
            case Call("relevel", (inner,), options):
                if self.gives(inner) is Gives.NUMBERS:
                    advice = f"write factor({title(inner)}) in its place"
                    raise ModelError(f"{title(node)} needs text or a factor, which {title(inner)} is not: {advice}")
                return f"relevel({self.factor(inner)}, ref = {self._constant(options['ref'])})"
            case Call("interaction", operands, options):
                factors = ", ".join(self.factor(operand) for operand in operands)
                return f"interaction({factors}, sep = {self._constant(options.get('sep', '.'))}, drop = TRUE)"
        return f"factor({self.number(node)})"

    def _comparison(self, left: Node, operator: str, right: Node) -> str:
        if operator in ("==", "!=") and self._has_labels(right):
            left, right = right, left
        if operator in COMPARISONS and not self._has_labels(left) and not self._has_labels(right):
            return f"{self.number(left)} {operator} {self.number(right)}"
        if operator not in ("==", "!=", "%in%"):
            labelled = left if self._has_labels(left) else right
            raise ModelError(f"{title(labelled)} is text or a factor, so it takes ==, != and %in%, and not {operator}")
        values = right.values if isinstance(right, Choices) and operator == "%in%" else (constant_of(right),)
        if None in values:
            wanted = "c() of constants" if operator == "%in%" else "a string or a number"
            raise ModelError(f"{title(left)} {operator} must be followed by {wanted}, not by {title(right)}")
        if self._has_labels(left):
            test = f"has_label({self.factor(left)}, {self._constant(tuple(map(columns.label, values)))})"
            return f"(!{test})" if operator == "!=" else test
        if any(isinstance(value, str) for value in values):
            raise ModelError(f"{title(left)} is not text or a factor, so it cannot be compared with a string")
        return f"{self.number(left)} %in% {self._constant(values)}"

    def _has_labels(self, node: Node) -> bool:
        node = unwrapped(node)
        if isinstance(node, Column) and self.variables.contents[node.name] == columns.BOOLEANS:
            return False
        return self.gives(node) in (Gives.LEVELS, Gives.CLASSES)

    def _constant(self, value: object) -> str:
        if isinstance(value, tuple):
            return f"c({', '.join(map(self._constant, value))})"
        if isinstance(value, str):
            self.strings.append(columns.checked_text(value))
            return f"s{len(self.strings)}_"
        return str(value).upper() if isinstance(value, bool) else repr(value).removesuffix(".0")
