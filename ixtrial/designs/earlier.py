"""The variances of an earlier trial, from its analysis."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ixtrial.designs.design import Design
from ixtrial.designs.roster import arm_names
from ixtrial.errors import InputError, listed, quoted
from ixtrial.families import DEFAULT


def earlier_variances(analysis: Any, design: Design, family: str) -> dict[str, float]:
    """By the names that terms have in a design. `analysis` is a result, or the file of JSON that it printed."""
    try:
        result = analysis.to_dict() if hasattr(analysis, "roles") else json.loads(Path(analysis).read_bytes())
        _refuse_another_kind(result, design, family)
        return _by_letters(result, design)
    except OSError as error:
        raise InputError(f"Cannot read {analysis}: {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(
            "The earlier result must come from analyse, or from `ixtrial analyse --format json`."
        ) from None


def _refuse_another_kind(result: dict[str, Any], design: Design, family: str) -> None:
    if (earlier := result.get("family", DEFAULT.name)) != family:
        raise InputError(
            f"The earlier trial had a {earlier} outcome, so its variances are not those of a {family} one."
        )
    if result["roles"].get("visit"):
        raise InputError(
            "The earlier trial has a variance for each visit. Analyse its primary visit alone, with --where, or give "
            "the variances yourself."
        )
    if set(untreated := result.get("untreated", ())) - set(design.untreated):
        raise InputError(
            f"The earlier trial had no therapist in {listed(map(quoted, untreated))}, so its therapists' variance "
            "cannot be split into T and I:T. Plan for the same untreated arm, or give the variances yourself."
        )


def _by_letters(result: dict[str, Any], design: Design) -> dict[str, float]:
    roles = result["roles"]
    letters = {roles["therapist"]: "T", roles["batch"]: "B", roles["centre"]: "C"}
    if len(roles["interventions"]) == 1 and len(design.factors) == 1:
        letters[roles["interventions"][0]] = "I"
    columns = [name for name in letters if name]
    variances = {}
    for row in result["variance_components"]:
        if row["group"] == "Residual" and result.get("residual"):
            variances[f"Residual:{row.get('term')}"] = row["variance"]
            continue
        # A column's name may itself hold a colon, so the longest names are replaced first.
        group = f":{row['group']}:"
        for name in sorted(columns, key=len, reverse=True):
            group = group.replace(f":{name}:", f":\0{letters[name]}:")
        variances[group.replace("\0", "").strip(":")] = row["variance"]
    if result.get("residual"):
        arms = [f"Residual:{arm}" for arm in arm_names(design)]
        if set(arms) != {name for name in variances if name.startswith("Residual:")}:
            raise InputError(
                "The earlier trial has a residual variance for each arm. Name the interventions as it did, or give "
                "the variances yourself."
            )
        variances["Residual"] = variances.pop(arms[0])
    return variances
