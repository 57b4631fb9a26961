"""A result on standard output, in the format asked for."""

import sys
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ixtrial.output.document import Document, Section
from ixtrial.output.result import Result, document_of, main_table_of
from ixtrial.output.terminal import tell

if TYPE_CHECKING:
    import pandas as pd


class Format(StrEnum):
    text = "text"
    json = "json"
    csv = "csv"
    markdown = "markdown"


FormatOption = Annotated[Format, Option("--format", help="What to print.")]


def print_result(result: Result, form: Format) -> None:
    from ixtrial.output import records, text

    if form is Format.json:
        print(records.as_json(result.to_dict()))
    elif form is Format.csv:
        print_table(main_table_of(result), form)
        cautions = getattr(result, "cautions", ())
        for note in (*getattr(result, "findings", ()), *getattr(result, "notes", ())):
            tell(f"{'Warning' if note in cautions else 'Note'}: {note}")
    elif form is Format.markdown:
        sys.stdout.buffer.write(result.to_markdown().encode(errors="backslashreplace"))
    else:
        text.show(document_of(result))


def print_table(rows: "pd.DataFrame", form: Format) -> None:
    from ixtrial.output import markdown, numbers, spreadsheet, text

    if form is Format.csv:
        sys.stdout.buffer.write(spreadsheet.as_csv(rows).encode(errors="backslashreplace"))
        return
    document = Document("", [Section("", [numbers.table({name: list(map(str, rows[name])) for name in rows})])])
    text.write(markdown.as_markdown(document) if form is Format.markdown else text.as_text(document))
