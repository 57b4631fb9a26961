"""Turn a formula's variables into R's columns, and into safe expressions from which R computes the others.

What an expression means depends on what its columns hold, so that is checked here.
r_scripts/runtime/variables.R reads them.
"""

from collections.abc import Mapping, Set

from bridge import columns
from bridge.errors import ModelError
from bridge.formula.expressions import Call, Column, Node, columns_in, title, unwrapped
from bridge.formula.functions import BASES, SUMMARIES
from bridge.formula.grammar import Appearance, Formula
from bridge.formula.safe_writer import SafeWriter
from bridge.formula.uses import Computed, Gives, Need, Use, Variable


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

        def input_column(name: str, need: Need) -> str:
            return self.column(Use(name, role, need, is_input=True))

        booleans = {name for name, content in self.contents.items() if content == columns.BOOLEANS}
        writer = SafeWriter(input_column, self.holds_labels, booleans)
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
