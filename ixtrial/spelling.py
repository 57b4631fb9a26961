"""When two names are one name, differently written."""

import re
import unicodedata


def bare(name: str) -> str:
    """Without its case, its spaces and any punctuation at the end."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")


def identifier_key(label: str) -> str:
    """What every spelling of one identifier shares: `P001`, `p 1` and `P1` have one key, and so have `7` and `7.0`."""
    whole = re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", bare(label))
    joined = re.sub(r"(?<=[^\W\d_])[-_](?=[0-9])", "", whole)
    # A zero after a decimal mark is no padding.
    return re.sub(r"(?<![0-9])(?<![0-9][.,])0+(?=[0-9])", "", joined)


def without_arm(event: str) -> str:
    """Gives `month_3` for REDCap's `month_3_arm_2`, and `Month 3` for its label `Month 3 (Arm 2: Usual care)`."""
    return re.sub(r"(?<=.)(?:_arm_[0-9]+| \(Arm [0-9]+: .*\))$", "", event)
