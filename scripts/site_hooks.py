"""What MkDocs needs, to build a site from pages that are written to be read in the repository."""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The README is the home page."""
    readme = Path(config.config_file_path).with_name("README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In a table, GitHub needs a bar in code to be escaped, and MkDocs would show the backslash."""
    lines = markdown.split("\n")
    return "\n".join(re.sub(r"`[^`]*`", _with_plain_bars, line) if line.startswith("|") else line for line in lines)


def _with_plain_bars(code: re.Match[str]) -> str:
    return code[0].replace("\\|", "|")
