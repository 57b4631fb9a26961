"""Text that is safe to print."""

import re
import sys

CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def harmless(text: str) -> str:
    """Control characters written out, so that a label cannot drive the terminal."""
    return CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def tell(message: str) -> None:
    """To standard error, so that standard output holds the result alone."""
    print(harmless(message), file=sys.stderr, flush=True)
