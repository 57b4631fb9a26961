"""The folder of a run. docs/formats.md describes it; a change to it needs a new version."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterator
from pathlib import Path

from ixtrial.errors import InputError, listed
from ixtrial.output.checksums import CHECKSUMS, is_as_recorded, recorded_checksums
from ixtrial.output.files import PathLike, check_folder, contents, explaining_failure
from ixtrial.verification.evidence import SCRIPT_OUTPUT

FORMAT = "ixtrial run"
FORMAT_VERSION = 1

PAGE, WORD, RECORD, PLAN = "report.html", "report.docx", "run.json", "plan.toml"
WARNING = "OUTCOMES-SHUFFLED.txt"


def analysis_folder(number: int, name: str) -> str:
    """The number keeps apart names that differ only in what a file's name cannot safely hold."""
    words = re.findall("[a-z0-9]+", unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower())
    return f"analyses/{number:02}-{'-'.join(words)[:40]}".rstrip("-")


def files_in(folder: Path, prefix: str = "") -> Iterator[str]:
    """Their paths within it. Links are not followed."""
    for name in contents(folder):
        if (folder / name).is_dir() and not (folder / name).is_symlink():
            yield from files_in(folder / name, f"{prefix}{name}/")
        else:
            yield prefix + name


def added_files(folder: Path, recorded: Collection[str]) -> list[str]:
    """But for what a verification's own script writes."""
    others = (name for name in files_in(folder) if name not in recorded and name != CHECKSUMS)
    return [name for name in others if not name.endswith(f"/verification/{SCRIPT_OUTPUT}")]


def check_replaceable(path: PathLike, overwrite: bool, keep: Collection[PathLike] = ()) -> None:
    """A folder may be replaced only if it holds nothing but an earlier run, as that run wrote it."""
    path = Path(path)
    with explaining_failure(path):
        if overwrite and path.is_dir() and path.resolve() != Path.cwd():
            _refuse_loss(path, keep)
        else:
            check_folder(path, (), overwrite)


def _refuse_loss(path: Path, keep: Collection[PathLike]) -> None:
    held, recorded = list(files_in(path)), recorded_checksums(path)
    if foreign := added_files(path, recorded) if RECORD in recorded else held:
        raise InputError(f"{path} also holds {listed(foreign)}, which replacing it would lose. Choose another folder.")
    if changed := [name for name in held if name in recorded and not is_as_recorded(path / name, recorded[name])]:
        raise InputError(
            f"{path} has changes to {listed(changed)}, which replacing it would lose. Choose another folder."
        )
    if any(Path(source).resolve().is_relative_to(path.resolve()) for source in keep):
        raise InputError(f"{path} holds the input, which replacing it would lose. Choose another folder.")
    if Path.cwd().is_relative_to(path.resolve()):
        raise InputError("The output folder cannot hold the working folder; name another.")
