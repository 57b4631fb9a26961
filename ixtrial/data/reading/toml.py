"""A TOML file of settings, however an editor saved it."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any

from ixtrial import limits
from ixtrial.data.reading.encodings import Decoder, as_text
from ixtrial.errors import InputError
from ixtrial.output.files import PathLike


def read_toml(path: PathLike, what: str, latest_version: int) -> tuple[dict[str, Any], bytes]:
    """Its content less `format_version`, and its bytes. `what` names the kind of file."""
    try:
        limits.check(f"bytes in the {what}", Path(path).stat().st_size, limits.SETTINGS_FILE_BYTES)
        content = Path(path).read_bytes()
        text = as_text(content, decoder := Decoder(content, None))
        if decoder.is_flawed:
            raise InputError(f"The {what} {path} is {decoder.encoding} text but for a stray byte. Save it again.")
        given = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"The {what} {path} is not valid TOML: {error}.") from None
    version = given.pop("format_version", 1)
    if isinstance(version, int) and version > latest_version:
        raise InputError(f"The {what} has format version {version}, so it needs a newer ixtrial.")
    if version not in range(1, latest_version + 1):
        raise InputError(f"The {what}'s format_version must be a whole number from 1, with no quotes.")
    return given, content
