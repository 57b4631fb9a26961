"""Writing that loses nothing: output appears whole or not at all, and replaces only what it is told to."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import signal
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from ixtrial.errors import InputError, listed

PathLike = str | os.PathLike[str]

# Ends the name of a randomisation record, which lies beside its list.
RECORD_SUFFIX = ".record.json"
LEDGER_SUFFIX = ".ledger.sqlite"
TALLY_SUFFIX = ".tally.jsonl"
# In a ledger's SQLite header, where it marks one that has been renamed.
LEDGER_APPLICATION_ID = int.from_bytes(b"ixtl", "big")
CLUTTER = re.compile(r"\.DS_Store|\._.*|\.localized|Icon\r|Thumbs\.db|desktop\.ini", re.IGNORECASE)


def check_free(path: PathLike, overwrite: bool = False, keep: Collection[PathLike | None] = ()) -> Path:
    """Refuse now what `write_file` would refuse after the work is done. `keep` holds the inputs."""
    path = Path(path)
    with explaining_failure(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the name of a file.")
        inputs = (Path(source) for source in keep if source)
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is the input; write the output somewhere else.")
        if is_ledger(path) or path.name.endswith((f"{LEDGER_SUFFIX}-journal", TALLY_SUFFIX)):
            raise InputError(f"{path} is for a ledger of allocations, which is never replaced: choose another name.")
        if path.exists() and _is_list_or_record(path):
            raise InputError(
                f"{path} is a randomisation list or record. These are never replaced: choose another name."
            )
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} already exists, and was left as it is. Choose another name, or give --force.")
    return path


def write_file(path: PathLike, content: str | bytes, overwrite: bool = False, private: bool = False) -> Path:
    path = check_free(path, overwrite)
    with explaining_failure(path), _drafting(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = _draft_of(path)
        try:
            _create(draft, content, private)
            if not overwrite:
                # Claiming the name first fails if another process has taken it since the check.
                _create(path, b"", private)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    return path


def contents(folder: Path) -> list[str]:
    """Without what Finder and Explorer leave in any folder that they show."""
    entries = folder.iterdir() if folder.exists() else ()
    return sorted(entry.name for entry in entries if not (CLUTTER.fullmatch(entry.name) and entry.is_file()))


def check_folder(
    path: PathLike, names: Collection[str], overwrite: bool = False, keep: Collection[PathLike] = ()
) -> Path:
    """A folder may be replaced only if it holds nothing but files of the given names, and no input in `keep`."""
    path = Path(path)
    with explaining_failure(path):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; give the name of a folder.")
        held = contents(path)
    if held and not overwrite:
        raise InputError(f"{path} is not empty, and was left as it is. Choose another folder, or give --force.")
    if foreign := [name for name in held if name not in names or (path / name).is_dir()]:
        raise InputError(f"{path} also holds {listed(foreign)}, which replacing it would lose. Choose another folder.")
    if any(Path(source).is_file() and Path(source).resolve().parent == path.resolve() for source in keep):
        raise InputError(f"{path} holds the input, which replacing it would lose. Choose another folder.")
    if path.resolve() == Path.cwd():
        raise InputError("The output folder cannot be the working folder; name a new one inside it.")
    return path


def write_folder(
    path: PathLike, files: Mapping[str, str | bytes], overwrite: bool, names: Collection[str], private: bool = False
) -> Path:
    return write_tree(path, files, lambda: check_folder(path, names, overwrite), private)


def write_tree(
    path: PathLike, files: Mapping[str, str | bytes], check: Callable[[], object], private: bool = False
) -> Path:
    """A name in `files` may lead through subfolders. `check` raises an error if what is at `path` must be kept."""
    check()
    target = Path(path).resolve()
    draft, earlier = _draft_of(target), _draft_of(target)
    with explaining_failure(target), _drafting(target):
        draft.mkdir(0o700 if private else 0o777, parents=True)
        try:
            for name, content in files.items():
                # One by one, so that a draft that has been removed is never begun again halfway.
                for folder in reversed(Path(name).parents[:-1]):
                    (draft / folder).mkdir(exist_ok=True)
                _create(draft / name, content, private)
            if target.exists():
                # Something may have been put there while the files were being written.
                check()
                target.rename(earlier)
            draft.rename(target)
        except BaseException:
            shutil.rmtree(draft, ignore_errors=True)
            if earlier.exists() and not target.exists():
                earlier.rename(target)
            raise
        shutil.rmtree(earlier, ignore_errors=True)
    return Path(path)


def is_ledger(path: Path) -> bool:
    if path.name.casefold().endswith(LEDGER_SUFFIX):
        return True
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return is_ledger_header(file.read(72))


def is_ledger_header(header: bytes) -> bool:
    return header.startswith(b"SQLite format 3") and int.from_bytes(header[68:], "big") == LEDGER_APPLICATION_ID


def _is_list_or_record(path: Path) -> bool:
    return path.name.endswith(RECORD_SUFFIX) or path.with_suffix(RECORD_SUFFIX).exists()


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{os.getpid()}-{secrets.token_hex(4)}.part")


@contextmanager
def _drafting(path: Path) -> Iterator[None]:
    """A request to end the process waits for the writing. What a killed process left goes when `path` is written."""
    requests: list[int] = []
    endings = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    held = [each for each in endings if is_main and signal.getsignal(each) is signal.SIG_DFL]
    for each in held:
        signal.signal(each, lambda number, _: requests.append(number))
    try:
        yield
        _remove_abandoned_drafts(path)
    finally:
        for each in held:
            signal.signal(each, signal.SIG_DFL)
        if requests:
            signal.raise_signal(requests[0])


def _remove_abandoned_drafts(path: Path) -> None:
    pattern = re.compile(rf"\.{re.escape(path.name[:100])}\.(?:([0-9]{{1,9}})-)?[0-9a-f]{{8}}\.part")
    with suppress(OSError):
        for entry in list(path.parent.iterdir()):
            if (draft := pattern.fullmatch(entry.name)) and not (draft[1] and _is_running(int(draft[1]))):
                # Renamed first, so that a writer on another machine fails, and does not publish half a folder.
                taken = entry.rename(_draft_of(path))
                if taken.is_dir() and not taken.is_symlink():
                    shutil.rmtree(taken)
                else:
                    taken.unlink()


def _is_running(process: int) -> bool:
    """As far as can be told. On Windows, the signal that asks would interrupt the process."""
    if os.name == "nt":
        return process == os.getpid()
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _create(path: Path, content: str | bytes, private: bool = False) -> None:
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    with os.fdopen(os.open(path, flags, 0o600 if private else 0o666), "wb") as file:
        file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def explaining_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
