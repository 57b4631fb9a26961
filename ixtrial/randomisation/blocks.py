"""A design's blocks, one for each centre and batch that has patients, and how two designs' blocks differ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ixtrial.designs.design import Design
from ixtrial.designs.roster import therapist_names
from ixtrial.designs.systematic import holders, systematic_design
from ixtrial.errors import quoted
from ixtrial.randomisation.permutation import named

# A name, or the number of a level that has none.
Label = str | int
# The numbers of a centre and a batch, from 1.
Place = tuple[int, int]


class Row(NamedTuple):
    levels: dict[str, Label]  # by the list's headings
    therapist: Label | None
    holder: str  # who must be available

    @property
    def intervention(self) -> Label:
        first, *others = self.levels.values()
        return ":".join(map(str, self.levels.values())) if others else first


@dataclass(frozen=True)
class Block:
    place: Place
    centre: Label
    batch: Label
    rows: list[Row]  # in the systematic order

    def __str__(self) -> str:
        return f"centre {quoted(self.centre)}, batch {quoted(self.batch)}"

    def as_written(self) -> list[tuple[str, ...]]:
        """A therapist numbered 1 and one named "1" are the same in a list."""
        return [
            tuple(map(str, (self.centre, self.batch, row.therapist or "", *row.levels, *row.levels.values())))
            for row in self.rows
        ]


def blocks_of(design: Design) -> dict[Place, Block]:
    codes = systematic_design(design)
    names = therapist_names(design)
    blocks: dict[Place, Block] = {}
    rows = zip(codes["C"], codes["B"], holders(design, codes), named(design, codes).to_dict("records"), strict=True)
    for centre_code, batch_code, holder, cells in rows:
        place = (centre_code + 1, batch_code + 1)
        centre, batch, therapist = cells.pop("centre"), cells.pop("batch"), cells.pop("therapist", None)
        if place not in blocks:
            blocks[place] = Block(place, centre, batch, [])
        blocks[place].rows.append(Row(cells, therapist, names[holder]))
    return blocks


def differing(before: dict[Place, Block], after: dict[Place, Block]) -> list[Place]:
    """Where a block is changed, gained or lost, batch by batch."""
    places = sorted({*before, *after}, key=lambda place: place[::-1])
    return [
        place
        for place in places
        if place not in before or place not in after or before[place].as_written() != after[place].as_written()
    ]
