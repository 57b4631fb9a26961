"""When two names are one name, differently written."""

import unicodedata


def bare(name: str) -> str:
    """Without its case, its spaces and any punctuation at the end."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
