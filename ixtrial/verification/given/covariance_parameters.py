"""SAS's names for covariance parameters, as rows of `variance_components` and `covariances`."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from ixtrial.engines.comparison.allowances import Key
from ixtrial.errors import InputError
from ixtrial.verification.given.matched import Matched
from ixtrial.verification.given.names import INTERCEPT, NAME_LENGTH, bare, cells_of, only_one, unmatched, variables_in
from pure.entrances.fitted import Effect, ModelOutline

INDEXED = re.compile(r"(un|var|toep|toeph)\((\d{1,3})(?:,(\d{1,3}))?\)")
# Each structure's TYPE=, and the parameters that SAS lists for it.
TYPES = {
    "us": ("UN", "UN(i,j)"),
    "cs": ("CS", "CS and Residual"),
    "csh": ("CSH", "Var(i) and CSH"),
    "ar1": ("AR(1)", "AR(1) and Residual"),
    "ar1h": ("ARH(1)", "Var(i) and ARH(1)"),
    "toep": ("TOEP", "TOEP(i) and Residual"),
    "toeph": ("TOEPH", "Var(i) and TOEPH(i)"),
}
ONE_FOR_ALL_PAIRS = {"cs": "covariance", "csh": "correlation", "ar1": "correlation", "ar1h": "correlation"}
HETEROGENEOUS = ("us", "csh", "ar1h", "toeph")


@dataclass(frozen=True)
class CovParm:
    """A row's CovParm, Subject and Group."""

    name: str
    subject: str = ""
    group: str = ""

    @property
    def word(self) -> str:
        return "".join(self.name.casefold().split())

    @property
    def is_residual(self) -> bool:
        return self.word in ("residual", "variance")

    def __str__(self) -> str:
        subject = f"subject {self.subject}" if self.subject else ""
        return ", ".join(filter(None, (self.name, subject, f"group {self.group}" if self.group else "")))


def _variance_key(group: str, effect: str) -> Key:
    return "variance_components", " / ".join(filter(None, (group, effect))), "variance"


def _pair_key(group: str, first: str, second: str, quantity: str) -> Key:
    return "covariances", f"{group} / {first} / {second}", quantity


class CovParmNames:
    """`matched` has the other tables, which show in what order SAS had the visits."""

    def __init__(self, model: ModelOutline, data: pd.DataFrame, matched: Matched) -> None:
        self._model, self._data, self._matched = model, data, matched
        self.has_compound_symmetry = model.structure == "cs"
        self.has_residual_row = model.structure not in HETEROGENEOUS

    def key(self, parameter: CovParm, place: str) -> Key:
        if key := self.find(parameter, place):
            return key
        error = unmatched(place, str(parameter), "covariance parameter of the model", self._in_sas_words())
        if self._model.structure:
            kind, names = TYPES[self._model.structure]
            raise InputError(f"{error} The visits' matrix is TYPE={kind} here, which has {names}.")
        if parameter.group or INDEXED.fullmatch(parameter.word) or parameter.word in ("cs", "csh", "ar(1)", "arh(1)"):
            raise InputError(f"{error} For a REPEATED statement, give --covariance or --residual.")
        raise error

    def find(self, parameter: CovParm, place: str) -> Key | None:
        found = {" / ".join(key[1:]): key for key in (*self._of_residual(parameter), *self._of_random(parameter))}
        name = only_one(found, place, str(parameter))
        return None if name is None else found[name]

    def _of_random(self, parameter: CovParm) -> Iterator[Key]:
        if parameter.group:
            return
        subject, indexed = variables_in(parameter.subject), INDEXED.fullmatch(parameter.word)
        own = [name for name in variables_in(parameter.name) if name != "intercept"]
        # TYPE=CS is a random intercept, wherever its covariance is not negative.
        if parameter.word == "cs" and not self._model.structure:
            own = []
        for block in self._model.random:
            if indexed and indexed[1] == "un" and indexed[3]:
                first, second = sorted((int(indexed[2]) - 1, int(indexed[3]) - 1))
                is_visits = self._model.structure == "us" and self._is_group(subject, self._model.patient)
                fits = first >= 0 and second < len(block.effects) and not is_visits
                if fits and (not subject or self._is_group(subject, block.group)):
                    yield _element(block.name, block.effects[first], block.effects[second], "covariance")
                continue
            for effect in block.effects:
                slope = [] if effect == INTERCEPT else variables_in(effect)
                rest = [name for name in own if name not in slope] + subject
                is_whole = set(slope) <= set(own) and self._is_group(rest, block.group)
                if is_whole or (effect == INTERCEPT and not subject and _is_cut(parameter.name, block.group)):
                    yield _variance_key(block.name, effect)

    def _of_residual(self, parameter: CovParm) -> Iterator[Key]:
        model = self._model
        if model.patient and parameter.subject and not self._is_group(variables_in(parameter.subject), model.patient):
            return
        for level in self._levels_named(parameter.group):
            if model.structure:
                yield from self._of_visits(parameter, model.structure, f"{level}:" if level else "")
            elif parameter.is_residual:
                yield _variance_key("Residual", level)

    def _of_visits(self, parameter: CovParm, structure: str, prefix: str) -> Iterator[Key]:
        ours = [prefix + visit for visit in self._model.visits]
        # SAS numbers the visits in its own order, and lags go by the model's.
        theirs = [prefix + visit for visit in self._visits_as_numbered()]
        if parameter.is_residual and structure not in HETEROGENEOUS:
            yield _variance_key("Residual", ours[0])
        elif structure in ONE_FOR_ALL_PAIRS and parameter.word == TYPES[structure][0].casefold():
            yield _pair_key("Residual", ours[0], ours[1], ONE_FOR_ALL_PAIRS[structure])
        elif indexed := INDEXED.fullmatch(parameter.word):
            kind, numbers = indexed[1], [int(number) - 1 for number in indexed.groups()[1:] if number]
            if not all(0 <= number < len(ours) for number in numbers) or len(numbers) != 1 + (kind == "un"):
                return
            if (kind, structure) == ("un", "us"):
                first, second = sorted((theirs[number] for number in numbers), key=ours.index)
                yield _element("Residual", first, second, "covariance")
            elif kind == "var" and structure in HETEROGENEOUS:
                yield _variance_key("Residual", theirs[numbers[0]])
            elif kind == structure == "toep":
                yield _element("Residual", ours[0], ours[numbers[0]], "covariance")
            elif kind == structure == "toeph" and numbers[0] + 1 < len(ours):
                yield _pair_key("Residual", ours[0], ours[numbers[0] + 1], "correlation")

    def _visits_as_numbered(self) -> list[str]:
        (visit,) = self._model.visit
        fixed = (variable for effect in self._model.fixed.values() for variable in effect if variable.levels)
        return self._matched.sas_order(next((variable for variable in fixed if variable.column == visit.column), visit))

    def _levels_named(self, group: str) -> list[str]:
        if not self._model.by:
            return [] if group else [""]
        return [
            ":".join(cell.levels) for cell in cells_of(self._model.by) if bare(group) in map(bare, cell.spellings())
        ]

    def _is_group(self, names: list[str], group: Effect) -> bool:
        """Whether they part the rows as it does: therapist(centre) is therapist, where no label is in two centres."""
        ours = [variable.column for variable in group]
        if not names or sorted(names) == sorted(map(bare, ours)):
            return bool(names)
        factors = {bare(name): name for name in self._data.select_dtypes("category")}
        if not set(names) <= set(factors):
            return False
        theirs = [factors[name] for name in names]
        counts = {len(self._data[sorted(set(columns))].drop_duplicates()) for columns in (ours, theirs, ours + theirs)}
        return len(counts) == 1

    def _in_sas_words(self) -> Iterator[str]:
        for block in self._model.random:
            group = "*".join(variable.column for variable in block.group)
            if len(block.effects) > 1:
                yield f"UN(i,j), subject {group}"
            for effect in block.effects:
                yield group if effect == INTERCEPT else f"{effect}, subject {group}"
        if not self._model.by:
            yield "Residual"
            return
        for cell in cells_of(self._model.by):
            yield f"Residual, group {'*'.join(variable.column for variable in cell.effect)} {' '.join(cell.levels)}"


def _element(group: str, first: str, second: str, quantity: str) -> Key:
    return _variance_key(group, first) if first == second else _pair_key(group, first, second, quantity)


def _is_cut(name: str, group: Effect) -> bool:
    orders = itertools.permutations(variable.column for variable in group)
    return len(name) == NAME_LENGTH and any(bare("".join(order)).startswith(bare(name)) for order in orders)
