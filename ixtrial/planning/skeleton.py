"""`design`: the analysis that a trial will have, before it has any data."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from ixtrial.engines.formulas import aov_formula, backticked, regression_formula
from ixtrial.errors import listed
from ixtrial.model.hasse import hasse_diagram
from ixtrial.model.strata_table import error_text, in_symbols, skeleton
from ixtrial.output.document import Bullets, Code, Document, Facts, Lead, Section
from ixtrial.output.files import PathLike, write_folder
from ixtrial.output.numbers import Numbers, table
from ixtrial.output.records import plain
from ixtrial.output.result import Result
from ixtrial.planning.design import Design, checked_design
from ixtrial.planning.randomisation_diagram import randomisation_diagram
from ixtrial.planning.shape import Shape

PARTS = ("random", "fixed", "combined")
DIAGRAM_FILES = [
    f"{name}.{form}" for name in ("randomisation", *(f"hasse-{part}" for part in PARTS)) for form in ("svg", "png")
]


def design(design: Design) -> Skeleton:
    """Table 1 for a planned trial: its strata, df, expected mean squares and error terms, and the R code to use."""
    return Skeleton(Shape.of(checked_design(design)))


class Skeleton(Result):
    def __init__(self, shape: Shape) -> None:
        self._shape, self._structure = shape, shape.structure()
        self.design: Design = shape.design
        self.table: pd.DataFrame = skeleton(self._structure)
        self.notes: list[str] = list(shape.model.notes)
        if dependent := [self._structure.names[at] for at in self._structure.dependent]:
            self.notes.append(
                f"Dependent random effect: {listed(dependent, most=7)}. Such a term has a stratum of its own but no "
                "variance of its own, so its error term is a combination of mean squares, with Satterthwaite's df."
            )
        model = shape.model
        factors = [backticked(name) for name in model.roles.factors]
        contrasts = ", ".join(f"{backticked(name)} = contr.sum" for name in model.contrasts)
        self.r_code: str = "\n".join(
            [
                "library(lmerTest)",
                _wrapped(f"trial <- transform(trial, {', '.join(f'{name} = factor({name})' for name in factors)})"),
                f"coding <- list({contrasts})",
                _wrapped(f"strata <- aov({aov_formula(model)}, contrasts = coding, data = trial)"),
                "summary(strata)",
                _wrapped(f"regression <- lmer({regression_formula(model)}, contrasts = coding, data = trial)"),
                "summary(regression)",
                "ls_means(regression, pairwise = TRUE)",
                "ranova(regression)",
            ]
        )

    def save_diagrams(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write the randomisation diagram and the three Hasse diagrams, each as SVG and PNG; return the folder."""
        drawings = {f"hasse-{part}": hasse_diagram(self._structure, part) for part in PARTS}
        drawings["randomisation"] = randomisation_diagram(self._shape)
        files = {name: drawings[name[:-4]].render(name[-3:]) for name in DIAGRAM_FILES}
        return write_folder(folder, files, overwrite, DIAGRAM_FILES)

    def to_dict(self) -> dict[str, Any]:
        """The design, its table, the formulas and the R code as plain values."""
        model = self._shape.model
        return plain(
            {
                "design": self.design.to_dict(),
                "patients": self.design.patients,
                "table": self.table,
                "aov": aov_formula(model),
                "lmer": regression_formula(model),
                "r_code": self.r_code,
                "notes": self.notes,
            }
        )

    def _main_table(self) -> pd.DataFrame:
        return self.table

    def _document(self) -> Document:
        model = self._shape.model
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
        return Document(
            "Design",
            [
                Section(
                    "", [Lead(f"{model.name.capitalize()}."), Facts([("Size", str(self.design))]), Bullets(self.notes)]
                ),
                Section(
                    "Analysis of variance", [table(strata, f"{', '.join(words)}. {key}".strip()), table(eigenvalues)]
                ),
                Section("In R", [Code(self.r_code)]),
            ],
        )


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
