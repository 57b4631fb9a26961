"""Digests that tie each row of a ledger to the seed and to the row before it."""

from __future__ import annotations

import hmac
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import TypeVar

from ixtrial.errors import listed


@dataclass(frozen=True, kw_only=True)
class Link:
    number: int = 0
    previous: str = ""
    digest: str = ""


AnyLink = TypeVar("AnyLink", bound=Link)


def keyed_digest(seed: str, *texts: object) -> str:
    """Each text is led by its length, so that none can borrow from its neighbour."""
    parts = [str(text).encode() for text in texts]
    return hmac.digest(seed.encode(), b"".join(b"%d:%b," % (len(part), part) for part in parts), "sha256").hex()


def _digest_of(seed: str, link: Link) -> str:
    """The number is left out, so that a row that was only moved can be told from one that was altered."""
    names = [field.name for field in fields(link) if field.name not in ("number", "digest")]
    return keyed_digest(seed, *(getattr(link, name) for name in names))


def sealed(seed: str, link: AnyLink, earlier: Sequence[AnyLink]) -> AnyLink:
    link = replace(link, number=len(earlier) + 1, previous=earlier[-1].digest if earlier else "")
    return replace(link, digest=_digest_of(seed, link))


def breaks(seed: str, links: Sequence[Link], one: str, several: str) -> Iterator[str]:
    """What is wrong with a chain, whose rows are called `one` and `several`."""

    def these(numbers: list[int]) -> str:
        return f"{one} {numbers[0]} was" if len(numbers) == 1 else f"{several} {listed(numbers, most=50)} were"

    altered = [link.number for link in links if link.digest != _digest_of(seed, link)]
    if altered:
        yield f"{these(altered)} altered or inserted."
    written = _in_written_order(links)
    if len(written) == len(links) and not altered:
        if moved := [link.number for at, link in enumerate(written, start=1) if link.number != at]:
            yield f"{these(sorted(moved))} moved or renumbered."
        return
    seen = set[str]()
    for before, link in pairwise([Link(), *links]):
        seen.add(before.digest)
        if link.number == before.number + 2:
            yield f"{one} {before.number + 1} was removed."
        elif link.number > before.number + 2:
            yield f"{several} {before.number + 1} to {link.number - 1} were removed."
        elif link.digest in seen and link.number not in altered:
            yield f"{one} {link.number} was inserted: it is a copy of an earlier one."
        elif link.previous != before.digest and before.number not in altered and link.number not in altered:
            yield f"{one} {link.number} does not follow the one that it was written after: that was removed or moved."


def _in_written_order(links: Sequence[Link]) -> list[Link]:
    """As far as the chain can be followed from its start."""
    following, order, digest = {link.previous: link for link in links}, [], ""
    while digest in following:
        order.append(following.pop(digest))
        digest = order[-1].digest
    return order
