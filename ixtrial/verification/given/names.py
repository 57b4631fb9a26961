"""Other programs' names for a model's effects, levels and pairs. A name that fits two things matches neither."""

from __future__ import annotations

import difflib
import itertools
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from ixtrial.errors import InputError, listed, quoted
from pure.entrances.fitted import Effect, Variable

INTERCEPT = "(Intercept)"
INTERCEPTS = ("intercept", "cons", "const", "constant")
# SAS cuts an effect's name to this length, unless NAMELEN= says otherwise.
NAME_LENGTH = 20
PAIR_SIGNS = re.compile(r"\s*-\s*|\s+(?:vs\.?|v|versus|minus)\s+", re.IGNORECASE)


def bare(text: str) -> str:
    """Without its case, and the spaces and marks that programs put between the parts of a name."""
    return re.sub(r"[\s*:=#_,`()\[\]]", "", unicodedata.normalize("NFKC", text).casefold())


def variables_in(text: str) -> list[str]:
    """Of "a*b", "a:b" or "b(a)"."""
    return [bare(part) for part in re.split(r"[*:#()]", text) if bare(part)]


def unmatched(place: str, label: str, kind: str, known: Iterable[str]) -> InputError:
    names = list(dict.fromkeys(known))
    by_bare = {bare(name): name for name in names}
    close = difflib.get_close_matches(bare(label), by_bare, n=1)
    suggestion = f" Is it {quoted(by_bare[close[0]])}?" if close else ""
    choices = f" The choices are {listed(map(quoted, names), most=12)}." if names else " The model has none."
    return InputError(f"{place}: {quoted(label)} matches no {kind}.{suggestion}{choices}")


def only_one(found: Collection[str], place: str, label: str) -> str | None:
    if len(found) > 1:
        raise InputError(f"{place}: {quoted(label)} could be {' or '.join(map(quoted, sorted(found)))}. Give that.")
    return next(iter(found), None)


def level_named(variable: Variable, text: str) -> str | None:
    """The level that is `text` exactly, or else the only one that is so but for case, spaces or a number's form."""
    if text in variable.levels:
        return text
    found = [level for level in variable.levels if _level_key(level) == _level_key(text)]
    return found[0] if len(found) == 1 else None


def _level_key(text: str) -> str | float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    return number if math.isfinite(number) else " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@dataclass(frozen=True)
class Cell:
    """A level of each factor in an effect, and "" for each covariate."""

    effect: Effect
    levels: tuple[str, ...]

    @property
    def name(self) -> str:
        """That of its mean, and of its coefficient under treatment coding."""
        parts = (variable.label + level for variable, level in zip(self.effect, self.levels, strict=True))
        return ":".join(parts) or INTERCEPT

    def spellings(self) -> Iterator[str]:
        for order in itertools.permutations(zip(self.effect, self.levels, strict=True)):
            levels = "".join(level for _, level in order)
            yield "".join(variable.label + level for variable, level in order)
            yield "".join(variable.column + level for variable, level in order)
            # As SAS, Stata and patsy write them.
            yield "".join(variable.column for variable, _ in order) + levels
            yield "".join(f"{level}.{variable.column}" if level else variable.column for variable, level in order)
            yield "".join(f"{variable.column}T.{level}" if level else variable.column for variable, level in order)
            if all(self.levels):
                yield levels


def cells_of(effect: Effect) -> list[Cell]:
    return [Cell(effect, levels) for levels in itertools.product(*(variable.levels or [""] for variable in effect))]


class TermNames:
    """Those of a model's fixed terms, by their labels."""

    def __init__(self, fixed: dict[str, Effect]) -> None:
        self.fixed = fixed
        self.variables = list(dict.fromkeys(variable for effect in fixed.values() for variable in effect))
        self.factors = [variable for variable in self.variables if variable.levels]

    @cached_property
    def cells(self) -> dict[str, Cell]:
        return {cell.name: cell for effect in [(), *self.fixed.values()] for cell in cells_of(effect)}

    @cached_property
    def _by_spelling(self) -> dict[str, set[str]]:
        index: dict[str, set[str]] = defaultdict(set, {word: {INTERCEPT} for word in INTERCEPTS})
        for name, cell in self.cells.items():
            for spelling in filter(None, map(bare, cell.spellings())):
                index[spelling].add(name)
        return dict(index)

    def effect(self, text: str, place: str) -> str | None:
        """The label of the fixed term that has these variables, in any order, crossed or nested."""
        if text in self.fixed:
            return text
        found = set()
        for label, effect in self.fixed.items():
            columns = [variable.column for variable in effect]
            wholes = [bare("".join(order)) for order in itertools.permutations(columns)]
            is_same = sorted(variables_in(text)) == sorted(map(bare, columns))
            is_function = len(effect) == 1 and bare(text) == wholes[0]
            is_cut = len(text) == NAME_LENGTH and any(whole.startswith(bare(text)) for whole in wholes)
            if is_same:
                return label
            if is_function or is_cut:
                found.add(label)
        return only_one(found, place, text)

    def cell(self, text: str, place: str, among: Collection[str] | None = None) -> Cell | None:
        found = {text} if text in self.cells else self._spelled(text)
        name = only_one([name for name in found if among is None or name in among], place, text)
        return None if name is None else self.cells[name]

    def pair(self, text: str, place: str, known: Collection[str]) -> tuple[str, bool] | None:
        """The name among `known` of a difference, and whether `text` has it the other way round."""
        found = {}
        for pair, suffix in _with_and_without_suffix(text):
            for first, second in self._sides(pair):
                for name, is_reversed in (f"{first} - {second}{suffix}", False), (f"{second} - {first}{suffix}", True):
                    if name in known:
                        found[f"{first} - {second}{suffix}"] = name, is_reversed
        chosen = only_one(found, place, text)
        return None if chosen is None else found[chosen]

    def term_behind(self, name: str) -> str | None:
        """The label of the term that one of our rows is about, and "" for the intercept."""
        if name in self.fixed:
            return name
        starts = [name, *(name[: sign.start()] for sign in re.finditer(" - ", name))]
        cell = next((self.cells[start] for start in starts if start in self.cells), None)
        return None if cell is None else ":".join(variable.label for variable in cell.effect)

    def _spelled(self, text: str) -> set[str]:
        return self._by_spelling.get(bare(text), set())

    def _sides(self, text: str) -> Iterator[Sequence[str]]:
        """A level may hold a dash itself, so every place is tried. SAS's listing has only a space there."""
        signs = list(PAIR_SIGNS.finditer(text))
        for sign in [*signs, *re.finditer(r"\s+", text)]:
            yield from itertools.product(self._spelled(text[: sign.start()]), self._spelled(text[sign.end() :]))


def _with_and_without_suffix(text: str) -> Iterator[tuple[str, str]]:
    """A difference within a visit ends in " / " and the visit."""
    yield text, ""
    for sign in re.finditer(" / ", text):
        yield text[: sign.start()], text[sign.start() :]
