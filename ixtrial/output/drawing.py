"""One look for every plot, drawn without pyplot so that the user's own figures and settings are left alone."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ixtrial.errors import InputError
from ixtrial.output.files import PathLike, write_file
from ixtrial.output.terminal import harmless

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMS = ("svg", "png")
# In inches: a plot that shares the width of a page with another, and one that fills it.
NARROW, WIDE = (4.4, 3.2), (9, 3)
BLUE, ORANGE, GREY, INK = "#1f5fa8", "#c77700", "#8894a4", "#1c2430"
COLOURS = [BLUE, ORANGE, "#1b7f4b", "#8e44ad", "#c0302b", "#0f8b99", INK, GREY]
STYLE = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "xtick.color": INK,
    "ytick.color": INK,
    "legend.frameon": False,
    # Labels are text, even if they hold dollar signs, and the viewer's fonts can show scripts that ours cannot.
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "ixtrial",
}


def dots(count: int) -> dict[str, Any]:
    """The look of a scatter plot. Thousands of points would make an SVG file slow to open."""
    return {"s": 7, "color": BLUE, "alpha": 0.45, "lw": 0, "rasterized": count > 5_000}


def shortened(label: str, most: int = 22) -> str:
    label = harmless(label)
    return label if len(label) <= most else label[: most - 1] + "…"


@dataclass(frozen=True)
class Drawing:
    draw: Callable[[Figure], None]
    inches: tuple[float, float] = NARROW
    _rendered: dict[str, bytes] = field(default_factory=dict, init=False, repr=False, compare=False)

    def svg(self) -> str:
        return self.render("svg").decode()

    def save(self, path: PathLike, overwrite: bool = False) -> Path:
        return write_file(path, self.render(picture_format(path)), overwrite)

    def render(self, form: str) -> bytes:
        if form not in self._rendered:
            self._rendered[form] = self._drawn(form)
        return self._rendered[form]

    def _drawn(self, form: str) -> bytes:
        import matplotlib.style
        from matplotlib.figure import Figure

        buffer = io.BytesIO()
        with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = Figure(figsize=self.inches, layout="constrained")
            self.draw(figure)
            figure.savefig(buffer, format=form, dpi=150, metadata={"Date": None} if form == "svg" else None)
        return buffer.getvalue()


def picture_format(path: PathLike) -> str:
    if (form := Path(path).suffix.lower()[1:]) not in FORMS:
        raise InputError(f"A picture's name must end in .svg or .png; {path} does not.")
    return form
