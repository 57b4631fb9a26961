"""A study's finished chunks, a line each, so that it can resume. docs/formats.md describes the file."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ixtrial.errors import InputError, listed
from ixtrial.output.files import PathLike, write_file
from ixtrial.output.records import plain
from ixtrial.simulation.study import Study

FORMAT = "ixtrial simulation checkpoint"
FORMAT_VERSION = 1


def saved_settings(path: PathLike) -> dict[str, Any] | None:
    if not os.path.lexists(path):
        return None
    try:
        with Path(path).open("rb") as file:
            header = json.loads(file.readline(10_000_000))
        if header["format"] != FORMAT:
            raise ValueError
        version, settings = int(header["format_version"]), dict(header["study"])
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path} is not a simulation checkpoint, and was left as it is.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, so it needs a newer ixtrial.")
    return settings


class Checkpoint:
    def __init__(self, path: PathLike, study: Study) -> None:
        self.path, self.study = Path(path), study
        settings, saved = plain(study.to_dict()), saved_settings(path)
        if saved is None:
            write_file(path, json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, "study": settings}) + "\n")
        elif changed := _differences(saved, settings):
            raise InputError(
                f"The checkpoint {path} was made with other settings ({listed(changed)}), and was left as it is. "
                "Give the same settings, or another file."
            )

    def finished(self) -> Iterator[dict[str, Any]]:
        done = 0
        with self.path.open("r+b") as file:
            file.readline()
            for number, line in enumerate(iter(file.readline, b""), start=2):
                if not line.endswith(b"\n"):
                    # The study was stopped in the middle of writing this line.
                    file.truncate(file.tell() - len(line))
                    return
                try:
                    chunk = json.loads(line)
                    follows = chunk["scenario"] * self.study.runs + chunk["first"] == done
                    done += chunk["runs"]
                except (ValueError, LookupError, TypeError):
                    follows = False
                if not follows:
                    raise InputError(
                        f"The checkpoint {self.path} is damaged at line {number}; delete it from there on."
                    )
                yield chunk

    def add(self, chunk: dict[str, Any]) -> None:
        with self.path.open("a", encoding="ascii", newline="\n") as file:
            file.write(json.dumps(chunk) + "\n")


def _differences(saved: dict[str, Any], given: dict[str, Any]) -> list[str]:
    changed = [name for name in given | saved if saved.get(name) != given.get(name)]
    if "scenarios" in changed and len(saved.get("scenarios", ())) == len(given["scenarios"]):
        changed.remove("scenarios")
        pairs = zip(saved["scenarios"], given["scenarios"], strict=True)
        changed += dict.fromkeys(name for old, new in pairs for name in _differences(old, new))
    return changed
