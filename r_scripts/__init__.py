"""The R engine's source. Start with packages/paper.R."""

from pathlib import Path


def path(name: str) -> Path:
    """Where the R file `name` (without its suffix) is installed."""
    return Path(__file__).resolve().parent / f"{name}.R"
