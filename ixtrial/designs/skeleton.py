"""`design`: the analysis that a trial will have, before it has any data."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial.designs.design import Design, checked_design, is_even
from ixtrial.designs.randomisation_diagram import randomisation_diagram
from ixtrial.designs.shape import Shape
from ixtrial.designs.systematic import as_patients, design_roles, planned_cells
from ixtrial.designs.unevenness import losses, losses_in_words, uneven_sections
from ixtrial.engines.formulas import aov_formula, backticked, regression_formula
from ixtrial.errors import InputError, listed
from ixtrial.families import DEFAULT
from ixtrial.model.choice import dictated_model
from ixtrial.model.model import Model
from ixtrial.output.document import Block, Bullets, Code, Document, Facts, Lead, Section
from ixtrial.output.files import PathLike, write_folder
from ixtrial.output.numbers import Numbers, table
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.report.structure import error_text, hasse_diagram, in_symbols, skeleton

PARTS = ("random", "fixed", "combined")
DIAGRAM_FILES = [
    f"{name}.{form}" for name in ("randomisation", *(f"hasse-{part}" for part in PARTS)) for form in ("svg", "png")
]


def design(design: Design) -> Skeleton:
    """The analysis that a planned trial will have, and the R code for it.

    An orthogonal design has Table 1: its strata, df, expected mean squares and error terms. Another has its losses.
    """
    return Skeleton(checked_design(design))


class Skeleton(Result):
    """`table` is Table 1, and is empty unless the design is `orthogonal`. `losses` is empty if it is."""

    def __init__(self, design: Design) -> None:
        self.design: Design = design
        self._shape = Shape.of(design)
        self.orthogonal: bool = is_even(design) and not design.untreated
        self._model, self._structure = self._shape.model, self._shape.structure()
        strata = skeleton(self._structure)
        self.table: pd.DataFrame = strata if self.orthogonal else strata.head(0)
        self.losses: pd.DataFrame = losses(design)
        if not self.orthogonal:
            roles = design_roles(design)
            self._model = dictated_model(as_patients(*planned_cells(design), roles), roles, DEFAULT)
        self.notes: list[str] = [finding.text for finding in self._model.notes]
        if not self.orthogonal:
            self.notes += losses_in_words(design)
        elif dependent := [self._structure.names[at] for at in self._structure.dependent]:
            self.notes.append(
                f"Dependent random effect: {listed(dependent, most=7)}. Such a term has a stratum of its own but no "
                "variance of its own, so its error term is a combination of mean squares, with Satterthwaite's df."
            )
        self.r_code: str = _r_code(self._model, self.orthogonal)

    def save_diagrams(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write the randomisation diagram and the three Hasse diagrams, each as SVG and PNG; return the folder."""
        if not self.orthogonal or self.design.therapists is False:
            raise InputError("The diagrams are of orthogonal designs, with therapists in every arm and even caseloads.")
        drawings = {f"hasse-{part}": hasse_diagram(self._structure, part) for part in PARTS}
        drawings["randomisation"] = randomisation_diagram(self._shape)
        files = {name: drawings[name[:-4]].render(name[-3:]) for name in DIAGRAM_FILES}
        return write_folder(folder, files, overwrite, DIAGRAM_FILES)

    def to_dict(self) -> dict[str, Any]:
        """The design, its table, the formulas and the R code as plain values."""
        model = self._model
        return plain(
            {
                "design": self.design.to_dict(),
                "patients": self.design.patients,
                "table": self.table,
                "orthogonal": self.orthogonal,
                "losses": self.losses,
                "aov": aov_formula(model) if self.orthogonal and model.strata else None,
                "lmer": regression_formula(model),
                "r_code": self.r_code,
                "notes": self.notes,
            }
        )

    def _main_table(self) -> pd.DataFrame:
        return self.table if self.orthogonal else self.losses

    def _document(self) -> Document:
        about: list[Block] = [
            Lead(f"{self._model.name.capitalize()}."),
            Facts([("Size", str(self.design))]),
            Bullets(self.notes),
        ]
        middle = [self._strata()] if self.orthogonal else uneven_sections(self.design, self.losses)
        return Document("Design", [Section("", about), *middle, Section("In R", [Code(self.r_code)])])

    def _strata(self) -> Section:
        model = self._model
        short, key = in_symbols(self._structure, model)
        rows = skeleton(short)
        strata = {
            "Stratum": [*rows["stratum"].mask(rows["stratum"].duplicated(), ""), "Total"],
            "Source": [*rows["source"], ""],
            "df": Numbers(f"{df:,}" for df in [*rows["df"], rows["df"].sum()]),
            "Expected mean square": [*rows["expected_mean_square"], ""],
            "Error term": [*map(error_text, rows["error"]), ""],
        }
        eigenvalues = {"Source": list(rows["source"]), "ξ in variance components": list(rows["in_variances"])}
        words = [f"{column} = {role}" for role, column in model.roles.pairs() if len(column) == 1]
        return Section(
            "Analysis of variance", [table(strata, f"{', '.join(words)}. {key}".strip()), table(eigenvalues)]
        )


def _r_code(model: Model, orthogonal: bool) -> str:
    factors = [backticked(name) for name in model.roles.factors]
    contrasts = ", ".join(f"{backticked(name)} = contr.sum" for name in model.contrasts)
    lines = [
        "library(lmerTest)",
        _wrapped(f"trial <- transform(trial, {', '.join(f'{name} = factor({name})' for name in factors)})"),
        f"coding <- list({contrasts})",
    ]
    formula = regression_formula(model)
    if model.roles.treated:
        return "\n".join(
            [
                _wrapped(f"# {formula}").replace("\n", "\n#"),
                "# with a residual variance for each arm, which no one call of lmer gives.",
                "# Once there are data, ixtrial verify --out DIR writes an R script that fits it.",
            ]
        )
    if not model.random:
        return "\n".join([*lines[1:], _wrapped(f"summary(lm({formula}, contrasts = coding, data = trial))")])
    if orthogonal:
        lines += [_wrapped(f"strata <- aov({aov_formula(model)}, contrasts = coding, data = trial)"), "summary(strata)"]
    lines += [
        _wrapped(f"regression <- lmer({formula}, contrasts = coding, data = trial)"),
        "summary(regression)",
        "ls_means(regression, pairwise = TRUE)",
        "ranova(regression)",
    ]
    return "\n".join(lines)


def _wrapped(line: str, width: int = 78) -> str:
    """R code broken only after a comma or a plus sign, and never inside backticks."""
    lines, start = [""], 0
    breaks = [at + 1 for at, c in enumerate(line) if c in ",+" and line[:at].replace("\\`", "").count("`") % 2 == 0]
    for end in (*breaks, len(line)):
        piece, start = line[start:end], end
        if len(lines[-1] + piece) > width and lines[-1]:
            lines.append("   ")
        lines[-1] += piece
    return "\n".join(lines)
