"""A saved folder's list of checksums, in the form that `sha256sum --check` reads."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path

CHECKSUMS = "SHA256SUMS"


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def with_checksums(files: Mapping[str, bytes]) -> dict[str, bytes]:
    lines = "".join(f"{sha256(content)}  {name}\n" for name, content in files.items())
    return {**files, CHECKSUMS: lines.encode()}


def recorded_checksums(folder: Path) -> dict[str, str]:
    text = (folder / CHECKSUMS).read_text("utf-8", "replace") if (folder / CHECKSUMS).is_file() else ""
    return {name: checksum for checksum, name in re.findall(r"^([0-9a-f]{64})  (.+)$", text, re.MULTILINE)}


def is_as_recorded(path: Path, checksum: str | None) -> bool:
    return path.is_file() and sha256(path.read_bytes()) == checksum
