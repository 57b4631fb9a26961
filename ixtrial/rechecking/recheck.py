"""`recheck`: one way in for the folders of runs and verifications, and for randomisation lists, records and ledgers."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from ixtrial.errors import InputError, quoted
from ixtrial.output.files import RECORD_SUFFIX, PathLike, is_ledger
from ixtrial.randomisation.record import beside, read_record, record_path
from ixtrial.rechecking.randomisation import recheck_list, recheck_record, record_for, with_ledger
from ixtrial.rechecking.result import Recheck
from ixtrial.rechecking.run_folder import is_run_folder, recheck_run
from ixtrial.rechecking.verification_folder import recheck_verification


def recheck(path: PathLike, data: Any = None, *, record: PathLike | None = None, digest: str | None = None) -> Recheck:
    """Whether something that was saved is intact.

    Args:
        path: The folder of a run or a verification; or a randomisation list, record or ledger. A list or a record has
            its ledger replayed too, if it has one.
        data: A folder's original input, to check it as well.
        record: The record of a list or a ledger, if it is not beside it.
        digest: One that `allocate` or `recheck` gave earlier, to check that the ledger still has its entry.
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"There is no file or folder {path}.")
    if (record if path.is_dir() else data) is not None:
        raise InputError("--data goes with a verification folder, and --record with a randomisation list.")
    if path.is_dir():
        if digest is not None:
            raise InputError("--digest goes with a ledger of allocations.")
        return recheck_run(path, data) if is_run_folder(path) else recheck_verification(path, data)
    if digest is not None:
        digest = str(digest).strip().lower()
        if not re.fullmatch("[0-9a-f]{64}", digest):
            raise InputError(f"A digest has 64 hexadecimal digits; {quoted(digest)} is not one.")
    if is_ledger(path):
        own = read_record(record or record_for(path))
        return with_ledger(recheck_record(own), own, path, digest)
    if not path.name.endswith((RECORD_SUFFIX, ".json")):
        own = read_record(record or record_path(path))
        return with_ledger(recheck_list(path, own), own, None, digest)
    if record is not None:
        raise InputError(f"{path} is itself a record, so leave out --record.")
    own, listing = read_record(path), beside(path, ".csv")
    if listing.is_file():
        return with_ledger(recheck_list(listing, own), own, None, digest)
    result = recheck_record(own)
    result.not_checked.append(f"The list itself, since there is no {listing}.")
    return with_ledger(result, own, None, digest)
