"""What every result can do: show itself, and give its content as data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from ixtrial.output.document import Document

if TYPE_CHECKING:
    import pandas as pd


class Result(ABC):
    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The content as plain lists and dictionaries, as `--format json` prints it."""

    @abstractmethod
    def _document(self) -> Document: ...

    def __repr__(self) -> str:
        from ixtrial.output.text import as_text

        return as_text(self._document())

    def _repr_html_(self) -> str:
        from ixtrial.output.html import as_fragment

        return as_fragment(self._document())

    def to_markdown(self) -> str:
        """The report as Markdown text, as `--format markdown` prints it."""
        from ixtrial.output.markdown import as_markdown

        return as_markdown(self._document())

    def _main_table(self) -> pd.DataFrame:
        """What `--format csv` prints."""
        import pandas as pd

        return pd.json_normalize(self.to_dict())


def document_of(result: Result) -> Document:
    """It is no public method, since that would promise a `Document` for ever."""
    return result._document()  # noqa: SLF001


def main_table_of(result: Result) -> pd.DataFrame:
    return result._main_table()  # noqa: SLF001
