"""What ixtrial raises, and how its messages quote what the user gave."""

from collections.abc import Iterable, Sequence

OUT_OF_MEMORY = "The computer ran out of memory before the work was done. Close other programs, or use one with more."


class InputError(ValueError):
    """The data or the options cannot be used as they are; the message names the cause."""


class ListedError(InputError):
    """Several things to put right at once, each of which the command prints on a line of its own."""

    def __init__(self, heading: str, points: Sequence[str]) -> None:
        super().__init__(heading, list(points))
        self.heading, self.points = heading, list(points)

    def __str__(self) -> str:
        return "\n- ".join([self.heading, *self.points])


class CannotCheck(RuntimeError):
    """The second engine is not available here; the message says how to get it."""


def listed(items: Iterable[object], most: int = 6) -> str:
    """Gives "a, b and c", or "a, b and 7 more"."""
    names = [str(item) for item in items]
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most:,} more"]
    if not names:
        return ""
    others, last = ", ".join(names[:-1]), names[-1]
    return f"{others} and {last}" if others and last else others + last


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def counted(count: int, noun: str, plural: str = "") -> str:
    if not plural:
        plural = f"{noun}es" if noun.endswith("ch") else f"{noun}s"
    return f"{count:,} {noun if count == 1 else plural}"
