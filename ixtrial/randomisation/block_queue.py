"""Which row the next patient gets. docs/formats.md specifies it; a ledger must replay for ever."""

from __future__ import annotations

import hmac
from collections import Counter
from collections.abc import Collection

from ixtrial.randomisation.blocks import Block, Row
from ixtrial.randomisation.permutation import block_order


class BlockQueue:
    """A block's unused rows, by their numbers in the systematic order. At first they stand as in the list."""

    def __init__(self, block: Block, seed: str) -> None:
        self.block, self._key = block, seed.encode()
        self.waiting = block_order(seed, *block.place, len(block.rows))
        self._unused = Counter((row.holder, row.intervention) for row in block.rows)

    @property
    def used(self) -> int:
        return len(self.block.rows) - len(self.waiting)

    def row(self, number: int) -> Row:
        return self.block.rows[number - 1]

    def take(self, unavailable: Collection[str]) -> int | None:
        """The first row whose holder is available, or None, with nothing changed, if there is none.

        Left at the front, the rows passed over would all go to their therapist on returning. Put back at random, they
        leave the queue in a uniformly random order.
        """
        usable = (at for at, number in enumerate(self.waiting) if self.row(number).holder not in unavailable)
        if (at := next(usable, None)) is None:
            return None
        centre, batch = self.block.place
        allocation = self.used + 1
        passed, taken, self.waiting = self.waiting[:at], self.waiting[at], self.waiting[at + 1 :]
        for number in passed:
            digest = hmac.digest(self._key, f"{centre}:{batch}:{allocation}:{number}".encode(), "sha256")
            self.waiting.insert(int.from_bytes(digest, "big") % (len(self.waiting) + 1), number)
        self._unused[self.row(taken).holder, self.row(taken).intervention] -= 1
        return taken

    def chance_of_guessing(self, unavailable: Collection[str]) -> float:
        """For somebody who knows the unused rows but not their order, and names the commonest intervention."""
        arms = Counter[object]()
        for (holder, intervention), rows in self._unused.items():
            if holder not in unavailable:
                arms[intervention] += rows
        return max(arms.values()) / arms.total() if arms.total() else 0.0
