"""A verification laid out for reading, from the same record that is saved as JSON."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ixtrial.engines.comparison.compare import AGREE, failures
from ixtrial.engines.comparison.paper_call import default_call
from ixtrial.errors import counted, listed
from ixtrial.output import numbers
from ixtrial.output.document import Block, Bullets, Document, Facts, Lead, Section, SignOff, Table
from ixtrial.output.numbers import Numbers, table
from ixtrial.verification.opinion import are_among, unexplained

Record = Mapping[str, Any]

_READING = (
    "The code that reads and checks the data, leaves out incomplete rows, and chooses the formulas and the weights "
    "of the contrasts; and the code that compares. A fault there would not show as a difference."
)
INDEPENDENCE = {
    "r": {
        "Shared": _READING,
        "Not shared": "Any arithmetic. Each engine parses the formulas, builds its model matrices, fits, and derives "
        "its own error terms, df and p-values. R never starts from pure's answer. Both come with ixtrial: R's side is "
        "aov, glm, lme4 and lmerTest, with the paper's F tests programmed a second time in R. glmer's converged "
        "fit is found by a search written in R, and checked there by lme4's own deviance function.",
    },
    "statsmodels": {
        "Shared": f"{_READING} Also pure's formula parser and model matrices, and numpy.",
        "Not shared": "The likelihood, its optimiser and the sums of squares.",
    },
    "file": {
        "Shared": "Nothing that ixtrial knows of: it cannot tell how the given figures were made.",
        "Not shared": "The given figures were only read and compared, each to the precision at which it was written.",
    },
}
TITLES = {
    "criterion": "Criterion",
    "coefficients": "Regression coefficients",
    "variance_components": "Variance components",
    "covariances": "Covariances and correlations",
    "anova": "Type III tests",
    "anova_type_1": "Type I tests",
    "anova_type_2": "Type II tests",
    "means": "Least-squares means",
    "pairwise": "Pairwise differences",
    "ratios": "Odds or rate ratios",
    "marginal_means": "Averaged risks or rates",
    "marginal_differences": "Differences in averaged risks or rates",
    "marginal_ratios": "Ratios of averaged risks or rates",
    "dispersion": "Dispersion",
    "dispersion_test": "Criterion of the other model for dispersion",
    "visit_means": "Means at each visit",
    "visit_pairwise": "Differences at each visit",
    "average_means": "Means on average over visits",
    "cell_means": "Means of combinations",
    "cell_pairwise": "Differences between combinations",
    "average_pairwise": "Differences on average over visits",
    "primary_tests": "F tests at the primary visit",
    "contrasts": "Contrasts in the regression",
    "standardised": "Standardised differences",
    "intraclass": "Intraclass correlations",
    "subgroup_tests": "Tests in the subgroups' model",
    "subgroups": "Differences within subgroups",
    "interactions": "Type III tests with interactions",
    "ranova": "Likelihood-ratio tests",
    "random_effects": "Predicted random effects",
    "tests": "F tests by strata",
    "anova_variance_components": "Variances from mean squares",
    "anova_pairwise": "Differences from mean squares",
    "anova_contrasts": "Contrasts from mean squares",
    "aov": "aov table",
    "aov_coefficients": "aov coefficients",
}
FAILURES_SHOWN = 20
MATCHES_SHOWN = 40
UNFOLDED_ROWS = 150


def summary(record: Record) -> Document:
    """What the terminal and a notebook show."""
    warnings = [f"{engine}: {note}" for engine, notes in record["warnings"].items() for note in notes]
    sections = [
        *_opening(record),
        Section("How the given names were read", _matches(record, MATCHES_SHOWN)),
        Section("Notes", [Bullets(record["notes"] + warnings)] if record["notes"] or warnings else []),
    ]
    return Document("Verification", [section for section in sections if section.blocks])


def full_report(record: Record) -> Document:
    rows: pd.DataFrame = record["comparison"]
    left_out: pd.DataFrame = record["left_out"]
    reasons = [
        f"Left out, with {reason}: row {listed(group['row'], most=500)}."
        for reason, group in left_out.groupby("reason", sort=False)
    ]
    warnings = [(engine, note) for engine, notes in record["warnings"].items() for note in notes or ["None."]]
    tolerances = {"Quantity": list(record["tolerances"]), "May differ by": list(record["tolerances"].values())}
    sections = [
        *_opening(record),
        Section("How the given names were read", _matches(record, len(record["matches"]))),
        Section("Data and model", [Facts(list(record["model"].items())), Bullets(record["notes"] + reasons)]),
        Section("Each engine's warnings", [Facts(warnings)]),
        Section("What the two sides share", [Facts(list(record["independence"].items()))]),
        Section("Software", [Facts(list(record["versions"].items()))]),
        Section("Tolerances", ["These are fixed in the software, and apply to unrounded values.", table(tolerances)]),
        Section(
            "Sign-off",
            [
                "This report records a comparison of two computations. It is not a regulatory certification, and it "
                "does not show that the data are right or that the model suits the trial.",
                SignOff(["Run by", "Reviewed by", "Approved by"]),
            ],
        ),
        *(
            Section(f"Every quantity: {_title(str(name))}", [_quantities(record, part)])
            for name, part in rows.groupby("table", sort=False)
        ),
    ]
    return Document(f"Verification of {record['input']['name']}", [section for section in sections if section.blocks])


def _opening(record: Record) -> list[Section]:
    rows: pd.DataFrame = record["comparison"]
    failed = failures(rows)
    facts = [
        ("Data", record["input"]["name"]),
        ("SHA-256", record["input"]["sha256"]),
        ("Rows", _rows(record)),
        *((name, record["model"][name]) for name in ("Roles", "Factors") if name in record["model"]),
        ("Run", record["created"]),
    ]
    findings = [Lead(finding, "warning") for finding in record["findings"]]
    if record["cautions"]:
        findings.append(
            Lead("The verdict is on the computation alone, and the model may not suit the data.", "warning")
        )
    findings += [*(Lead(caution, "warning") for caution in record["cautions"]), *map(Lead, record["shape"])]
    return [
        Section("", [_verdict(record, len(rows), len(failed)), *findings, Facts(facts)]),
        Section("Outside the tolerances", _failures(record, failed)),
        Section("Side by side", _side_by_side(record)),
        Section("What was compared", [_overview(rows)]),
        Section("Not checked", [Bullets(record["not_checked"])] if record["not_checked"] else []),
    ]


def _matches(record: Record, most: int) -> list[Block]:
    shown = record["matches"][:most]
    columns = {"Given": [match["given"] for match in shown], "Taken as": [match["taken_as"] for match in shown]}
    return [table(columns, _more(len(record["matches"]) - len(shown)))] if shown else []


def _more(count: int) -> str:
    return f"And {count:,} more; --out writes them all." if count else ""


def _rows(record: Record) -> str:
    counts = f"{record['rows_used']:,} used, {len(record['left_out']):,} left out"
    if record["where"]:
        counts += f" for missing values, {record['rows_set_aside']:,} set aside by --where"
    return counts


def _verdict(record: Record, compared: int, failed: int) -> Lead:
    sides, count = f"pure and {record['reference']}", counted(compared, "quantity", "quantities")
    partial = " The rest were not checked, and are listed below." if record["compared_in_part"] else ""
    if record["verdict"] == "agree":
        return Lead(f"AGREE: {sides} are within the tolerances on {'' if partial else 'all '}{count}.{partial}", "good")
    if record["verdict"] == "disagree":
        excused = failed - len(unexplained(record["comparison"], record["unsettled"]))
        of_these = f" A fit that stopped short accounts for only {excused:,} of them." if excused else ""
        if record["causes"]:
            of_these = " Another method accounts for all of them, and is named below."
        return Lead(f"DISAGREE: {sides} differ on {failed:,} of {count}.{of_these}{partial}", "bad")
    cause = "the other program stopped early" if record["causes"] else "a fit did not converge"
    return Lead(f"INCONCLUSIVE: {cause}; {sides} differ on {failed:,} of {count}.{partial}", "warning")


def _title(name: str) -> str:
    return TITLES.get(name, name).replace("aov_means", "aov means ")


def _heading(record: Record) -> str:
    return {"r": "R, converged", "file": "Given"}.get(record["against"], str(record["reference"]))


def _default_heading(record: Record) -> str:
    return default_call(request["function"] for request in record["requests"])


def _digits(values: pd.Series, digits: int) -> Numbers:
    return Numbers("" if math.isnan(value) else f"{value:z.{digits}g}" for value in values)


def _failures(record: Record, failed: pd.DataFrame) -> list[Block]:
    explained = pd.Series(are_among(failed, record["unsettled"]), failed.index, dtype=bool)
    failed = failed.assign(status=failed["status"].mask(explained, "stopped short"))
    shown = pd.concat([failed[~explained], failed[explained]]).head(FAILURES_SHOWN)
    columns = {
        "Quantity": [f"{name}: {term}: {quantity}" for name, term, quantity in shown.iloc[:, :3].to_numpy()],
        "pure": _digits(shown["pure"], 6),
        _heading(record): _digits(shown["reference"], 6),
        "Tolerance": _digits(shown["tolerance"], 2),
        "Status": list(shown["status"]),
    }
    return [table(columns, _more(len(failed) - len(shown)))] if len(failed) else []


def _side_by_side(record: Record) -> list[Block]:
    rows: pd.DataFrame = record["comparison"]
    tests = rows[rows["quantity"].isin(["estimate", "std_error", "df", "statistic", "p_value"])]
    main = next((name for name in ("pairwise", "coefficients", "aov") if name in set(tests["table"])), None)
    shown = tests[tests["table"] == main].head(15)
    columns = {"Term": list(shown["term"].mask(shown["term"].duplicated(), "")), "Quantity": list(shown["quantity"])}
    if "paper_call" in rows:
        columns[_default_heading(record)] = _digits(shown["paper_call"], 7)
    columns |= {_heading(record): _digits(shown["reference"], 7), "pure": _digits(shown["pure"], 7)}
    judge = "pure" if record["against"] == "file" else record["reference"]
    criteria = {
        "At the answer of": list(record["criteria"]),
        f"Criterion, as {judge} computes it": Numbers(numbers.fixed(v, 8) for v in record["criteria"].values()),
    }
    return [block for block in (table(columns), table(criteria, "The lowest is the best fit.")) if block.rows]


def _overview(rows: pd.DataFrame) -> Table:
    used = (rows["difference"].abs() / rows["tolerance"]).fillna(0)
    # A value that agrees from further away than its tolerance is under a bound, such as <0.0001.
    used = used.where(used <= 1 + 1e-9, 0)
    used = used.where((rows["status"] == AGREE) & (rows["quantity"] != "at_boundary"), 0)
    groups = rows.assign(used=used, failed=rows["status"] != AGREE).groupby("table", sort=False)
    failed = groups["failed"].sum()
    columns = {
        "Table": [_title(name) for name in failed.index],
        "Quantities": Numbers(f"{count:,}" for count in groups.size()),
        "Outside": Numbers(f"{count:,}" for count in failed),
        "Most of a tolerance used": Numbers(
            "over 100%" if count else "<0.1%" if share < 1e-3 else f"{share:.1%}"
            for count, share in zip(failed, groups["used"].max(), strict=True)
        ),
    }
    return table(columns, flagged=frozenset(at for at, count in enumerate(failed) if count))


def _quantities(record: Record, rows: pd.DataFrame) -> Table:
    columns = {"Term": list(rows["term"].mask(rows["term"].duplicated(), "")), "Quantity": list(rows["quantity"])}
    if "paper_call" in rows and not rows["paper_call"].equals(rows["reference"]):
        columns[_default_heading(record)] = _digits(rows["paper_call"], 8)
    columns |= {
        _heading(record): _digits(rows["reference"], 10),
        "pure": _digits(rows["pure"], 10),
        "Difference": _digits(rows["difference"], 2),
        "Tolerance": _digits(rows["tolerance"], 2),
        "Status": list(rows["status"]),
    }
    flagged = frozenset(at for at, status in enumerate(rows["status"]) if status != AGREE)
    folded = len(rows) > UNFOLDED_ROWS and rows["table"].iloc[0] == "random_effects"
    caption = f"{len(rows):,} quantities, {len(flagged):,} outside the tolerances. Open this to see or print them."
    return table(columns, caption if folded else "", flagged=flagged, folded=folded)
