"""The R engine's source. Start with packages/paper.R.

`packages` has the calls of published packages, `methods` the statistics written here, and `runtime` what carries data
and names to and from both. No file needs another to have been read before it.
"""

from pathlib import Path

_ROOT = Path(__file__).resolve().parent


def path(name: str) -> Path:
    """Where the R file `name`, such as "packages/paper", is installed."""
    return _ROOT / f"{name}.R"


def names_in(folder: str) -> list[str]:
    """The names of the R files in and below a folder, such as "methods/means"."""
    return sorted(file.relative_to(_ROOT).with_suffix("").as_posix() for file in (_ROOT / folder).rglob("*.R"))
