"""The file beside a ledger that gets a line for each allocation, so that a ledger that goes back in time is noticed.

Lines are only ever added, and each stands alone, so simultaneous writers need no lock. See docs/formats.md.
"""

from __future__ import annotations

import json
import os
import shutil
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ixtrial.errors import InputError
from ixtrial.output.files import LEDGER_SUFFIX, TALLY_SUFFIX
from ixtrial.output.records import timestamp
from ixtrial.randomisation.ledger import Entry, trial_of

FORMAT_VERSION = 1


@dataclass
class Tally:
    entries: dict[str, int] = field(default_factory=dict)  # the number of each entry, by its digest
    given_up: set[str] = field(default_factory=set)  # the keys of what `accept_loss` did without
    losses: list[str] = field(default_factory=list)  # when it did so


def tally_of(ledger: Path) -> Path:
    return ledger.with_name(ledger.name.removesuffix(LEDGER_SUFFIX) + TALLY_SUFFIX)


def read_tally(path: Path, seed: str) -> Tally:
    tally, trial = Tally(), trial_of(seed)
    for text in path.read_bytes().splitlines():
        try:
            line = json.loads(text)
            version, is_own = int(line["format_version"]), line["trial"] == trial
            if is_own and version <= FORMAT_VERSION:
                _take_in(tally, line)
        except (ValueError, LookupError, TypeError):
            # A killed process may have left half a line.
            continue
        if is_own and version > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}, so it needs a newer ixtrial.")
    return tally


def _take_in(tally: Tally, line: dict[str, Any]) -> None:
    if "given_up" in line:
        tally.given_up.update(line["given_up"])
        tally.losses.append(str(line["time"]))
    else:
        tally.entries[line["digest"]] = int(line["entry"])
        tally.given_up.discard(line["digest"])


def tally_entry(ledger: Path, seed: str, entry: Entry) -> None:
    """Only once the entry is on the disk: a tally that ran ahead of its ledger would report a loss."""
    _add(ledger, seed, {"entry": entry.number, "digest": entry.digest})


def tally_loss(ledger: Path, seed: str, keys: set[str]) -> None:
    _add(ledger, seed, {"time": timestamp(), "given_up": sorted(keys)})


def _add(ledger: Path, seed: str, content: dict[str, Any]) -> None:
    line = json.dumps({"format_version": FORMAT_VERSION, "trial": trial_of(seed), **content})
    flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
    with os.fdopen(os.open(tally_of(ledger), flags, 0o600), "wb") as file:
        # The line break comes first, to part this line from any that was cut short.
        file.write(f"\n{line}".encode())
        file.flush()
        os.fsync(file.fileno())
    # Whoever may use the ledger may use its tally. Only the tally's owner can see to that.
    with suppress(OSError):
        shutil.copymode(ledger, tally_of(ledger))
