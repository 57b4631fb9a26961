"""The SQLite file that holds a trial's allocations, each tied by a digest to the one before. See docs/formats.md."""

from __future__ import annotations

import hmac
import json
import os
import secrets
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass, fields, replace
from itertools import pairwise
from pathlib import Path, PurePath
from typing import TypeVar
from urllib.parse import quote

from ixtrial.errors import InputError, listed
from ixtrial.output.files import LEDGER_APPLICATION_ID, explaining_failure, is_ledger_header
from ixtrial.output.records import plain, timestamp
from ixtrial.randomisation.record import Record

FORMAT_VERSION = 1
WAIT_SECONDS = 60
DRAFT_SUFFIX = ".part"
# Closing any descriptor of a file drops the whole process's locks on it, so one thread at a time has a ledger open.
_ONE_THREAD = threading.RLock()


class DamagedLedger(InputError):
    """The file cannot be read as a ledger."""


@dataclass(frozen=True, kw_only=True)
class Link:
    number: int = 0
    previous: str = ""
    digest: str = ""


AnyLink = TypeVar("AnyLink", bound=Link)


@dataclass(frozen=True, kw_only=True)
class ListInUse(Link):
    """The last of these is the list that allocations follow."""

    time: str
    record: str
    sha256: str
    design: str  # JSON


@dataclass(frozen=True, kw_only=True)
class Entry(Link):
    time: str
    list: int
    patient: str
    centre: str
    batch: str
    unavailable: str  # a JSON array of names
    row: int
    intervention: str
    therapist: str  # empty if there is none


TABLES: dict[type[Link], str] = {ListInUse: "lists", Entry: "entries"}


def trial_of(seed: str) -> str:
    """Tells one trial's ledger from another's, without holding the seed."""
    return keyed_digest(seed, "trial")


class Ledger:
    """Within one transaction."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path, self._connection = path, connection
        self.trial: str | None = None  # None in an empty file
        self.lists: list[ListInUse] = []
        self.entries: list[Entry] = []
        if not connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            return
        if connection.execute("PRAGMA application_id").fetchone()[0] != LEDGER_APPLICATION_ID:
            raise DamagedLedger(f"{path} is not a ledger of allocations.")
        if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}, so it needs a newer ixtrial.")
        try:
            self.trial = str(connection.execute("SELECT max(trial) FROM trial").fetchone()[0])
            self.lists, self.entries = self._read(ListInUse), self._read(Entry)
        except sqlite3.OperationalError as error:
            # This general code is how SQLite reports a table or a column that is not there.
            if error.sqlite_errorname == "SQLITE_ERROR":
                raise DamagedLedger(f"{path} is damaged: {error}.") from None
            raise

    def start(self, record: Record) -> None:
        self.trial = trial_of(record.seed)
        self._connection.execute(f"PRAGMA application_id = {LEDGER_APPLICATION_ID}")
        self._connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self._connection.execute("CREATE TABLE trial (trial TEXT NOT NULL)")
        self._connection.execute("INSERT INTO trial VALUES (?)", [self.trial])
        for kind, table in TABLES.items():
            columns = [
                f"{field.name} {'INTEGER' if field.type == 'int' else 'TEXT'} NOT NULL" for field in fields(kind)
            ]
            self._connection.execute(f"CREATE TABLE {table} ({', '.join(columns)}, PRIMARY KEY (number))")
        self.follow(record)

    def follow(self, record: Record) -> None:
        name = record.path.name.encode(errors="replace").decode()
        design = json.dumps(plain(record.design.to_dict()))
        in_use = ListInUse(time=timestamp(), record=name, sha256=record.sha256, design=design)
        self._append(record.seed, in_use, self.lists)

    def add(self, seed: str, entry: Entry) -> Entry:
        return self._append(seed, entry, self.entries)

    def _append(self, seed: str, link: AnyLink, earlier: list[AnyLink]) -> AnyLink:
        link = sealed(seed, link, earlier)
        values = asdict(link)
        places = ", ".join(f":{name}" for name in values)
        self._connection.execute(f"INSERT INTO {TABLES[type(link)]} ({', '.join(values)}) VALUES ({places})", values)
        earlier.append(link)
        return link

    def _read(self, kind: type[AnyLink]) -> list[AnyLink]:
        names = [field.name for field in fields(kind)]
        rows = self._connection.execute(f"SELECT {', '.join(names)} FROM {TABLES[kind]} ORDER BY number")
        links = [kind(**dict(zip(names, row, strict=True))) for row in rows]
        if not all(isinstance(link.number, int) for link in links):
            raise DamagedLedger(f"{self.path} is damaged: one of its {TABLES[kind]} has no number.")
        return links


@contextmanager
def opened(path: Path, writing: bool = False) -> Iterator[Ledger]:
    """Writers take turns. What one adds is on the disk when the block ends, or else is undone if that raises."""
    try:
        # A reader too may have to write, to undo what a killed process left half done.
        address = f"{as_uri(path.resolve())}?mode=rw"
        with (
            _ONE_THREAD,
            closing(sqlite3.connect(address, timeout=WAIT_SECONDS, isolation_level=None, uri=True)) as connection,
        ):
            connection.text_factory = lambda text: text.decode(errors="replace")
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute("PRAGMA fullfsync = ON")
            connection.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
            yield Ledger(path, connection)
            connection.execute("COMMIT")
    except sqlite3.Error as error:
        raise _explained(path, error) from None


def as_uri(path: PurePath) -> str:
    """Even the slashes are escaped: SQLite would take the server of a network path for an authority, and refuse it."""
    return "file:" + quote(os.fsencode(path), safe="")


def _explained(path: Path, error: sqlite3.Error) -> InputError:
    name, cause = getattr(error, "sqlite_errorname", ""), str(error)
    if name.startswith("SQLITE_BUSY"):
        return InputError(f"Another program has held {path} for {WAIT_SECONDS} s. Close it and ask again.")
    if name.startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT")):
        return DamagedLedger(f"{path} is not a ledger of allocations, or it is damaged: {cause}.")
    if name.startswith("SQLITE_READONLY"):
        cause = "you need permission to write both to it and to its folder"
    try:
        # SQLite does not pass on why the system would not open a file.
        first_bytes(path, 1)
    except OSError as reason:
        cause = str(reason.strerror)
    return InputError(f"Cannot use the ledger {path}: {cause}.")


def first_bytes(path: Path, count: int) -> bytes:
    """Of a file that may be a ledger."""
    with _ONE_THREAD, path.open("rb") as file:
        return file.read(count)


def has_ledger_header(path: Path) -> bool:
    return is_ledger_header(first_bytes(path, 72))


def read_ledger(path: Path) -> Ledger:
    with opened(path) as ledger:
        return ledger


def is_present(path: Path) -> bool:
    """A ledger that is out of reach is not the same as none."""
    try:
        path.stat()
    except FileNotFoundError:
        if path.is_symlink():
            raise InputError(f"The ledger {path} is a link to {path.readlink()}, which cannot be found.") from None
        return False
    except OSError as error:
        raise InputError(f"Cannot use the ledger {path}: {error.strerror}.") from None
    return True


def started_ledger(path: Path) -> Ledger | None:
    """None if the file is missing or empty."""
    if not is_present(path):
        return None
    ledger = read_ledger(path)
    return None if ledger.trial is None else ledger


def start_ledger(path: Path, record: Record) -> None:
    """Does nothing if it has been started, even by another process a moment ago.

    It is made under another name and appears whole, so that an empty ledger always means one that was emptied.
    """
    if is_present(path):
        return
    draft = path.with_name(f".{secrets.token_hex(8)}{DRAFT_SUFFIX}")
    with explaining_failure(path), _ONE_THREAD:
        try:
            create_empty(draft)
            with opened(draft, writing=True) as ledger:
                ledger.start(record)
            try:
                os.link(draft, path)
            except OSError:
                # Either another process was first, or this kind of disk has no hard links.
                if create_empty(path):
                    draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def create_empty(path: Path) -> bool:
    """False if it was there already. SQLite would let everybody read a file of its own making."""
    with _ONE_THREAD, suppress(FileExistsError):
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
        return True
    return False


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
