"""A design's structure: its factors as partitions of the patients, and the strata that they give."""

from __future__ import annotations

import pandas as pd

from pure.anova.strata import NamedFactors, Structure, derive_strata
from pure.factors import Factor, infimum
from pure.fits.multistratum import formula_strata
from pure.formula.terms import read_formula
from pure.matrices.contrasts import Contrasts
from pure.matrices.frame import model_frame

__all__ = ["Factor", "Structure", "balanced_structure", "infimum", "orthogonal_structure"]


def orthogonal_structure(fixed: NamedFactors, random: NamedFactors, patients: int) -> Structure:
    """The structure of named factors. Raises `NotOrthogonalError` if they have none."""
    return derive_strata(fixed, random, patients).structure


def balanced_structure(formula: str, data: pd.DataFrame, contrasts: Contrasts) -> Structure:
    """The structure on which `multistratum` would work. Raises `ModelError`, with the cause, where it would not."""
    parsed = read_formula(formula)
    return formula_strata(parsed, model_frame(parsed, data, contrasts)).structure
