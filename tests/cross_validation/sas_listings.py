"""PROC MIXED's listings for the FEV data, each beside the same figures from a fit of ours."""

import json
import re
from decimal import Decimal

import numpy as np
import pandas as pd

from tests.trials import shared

STRUCTURES = {"UN": "us", "CS": "cs", "CSH": "csh", "AR(1)": "ar1", "ARH(1)": "ar1h", "TOEP": "toep", "TOEPH": "toeph"}
DDF = {"satterthwaite": "satterthwaite", "kr": "kenward-roger-sas", "kr(linear)": "kenward-roger-sas-linear"}
LEVELS = {
    "ARMCD": ["PBO", "TRT"],
    "AVISIT": ["VIS1", "VIS2", "VIS3", "VIS4"],
    "RACE": ["Asian", "Black or African American", "White"],
    "SEX": ["Male", "Female"],
}


def listings():
    """All but the antedependence ones, a structure that the engines do not have."""
    every = json.loads(shared("references/mmrm_sas.json").read_text())
    return [listing for listing in every if sas_type(listing) in STRUCTURES]


def sas_type(listing):
    return listing["repeated"].partition("type=")[2]


def fitted(engine, listing, **options):
    data = pd.read_csv(shared("references/fev.csv"))
    for name, levels in LEVELS.items():
        # SAS's reference level is the one that has no coefficient.
        order = sorted(levels, key=lambda level, name=name: f"{name} {level}" in listing["coefficients"])
        data[name] = pd.Categorical(data[name], order)
    terms = listing["model"].partition("=")[2].replace("*", ":").split() or ["1"]
    residual = f"{STRUCTURES[sas_type(listing)]}(AVISIT | USUBJID)"
    reml, weights = listing["method"] == "reml", listing.get("weight")
    return engine.lmer(f"FEV1 ~ {' + '.join(terms)}", data, reml=reml, weights=weights, residual=residual, **options)


def matrix_of(listing):
    """From SAS's covariance parameters, in the order of LEVELS."""
    kind, order = sas_type(listing), listing["visit_order"]
    given = {name: float(row["estimate"]) for name, row in listing["covariance"].items()}

    def element(i, j):
        lag = abs(i - j)
        if kind == "UN":
            return given[f"UN({max(i, j) + 1},{min(i, j) + 1})"]
        if kind == "CS":
            return given["CS"] + (given["Residual"] if lag == 0 else 0)
        if kind == "TOEP":
            return given[f"TOEP({lag + 1})" if lag else "Residual"]
        if kind == "AR(1)":
            return given["Residual"] * given[kind] ** lag
        scale = np.sqrt(given[f"Var({i + 1})"] * given[f"Var({j + 1})"])
        if lag == 0:
            return scale
        return scale * (given[f"TOEPH({lag})"] if kind == "TOEPH" else given[kind] ** (lag if kind == "ARH(1)" else 1))

    matrix = pd.DataFrame([[element(i, j) for j in range(4)] for i in range(4)], order, order)
    return matrix.loc[LEVELS["AVISIT"], LEVELS["AVISIT"]]


def _levels_in(name):
    """ "AVISIT*ARMCD VIS2 TRT" gives [{"AVISIT": "VIS2", "ARMCD": "TRT"}], and a difference gives two such."""
    term, _, rest = name.partition(" ")
    factors = term.split("*")
    labels = re.findall("|".join(label for factor in factors for label in LEVELS[factor]), rest)
    return [dict(zip(factors, labels[at:], strict=False)) for at in range(0, len(labels), len(factors))]


def _name(levels):
    return ":".join(factor + levels[factor] for factor in LEVELS if factor in levels)


def figures(fit, listing):
    """A row for each estimate, SE and df: SAS's, half of its last printed place, and ours."""
    ddf, rows = DDF[listing["ddfm"]], []

    def add(name, printed, ours, sign=1):
        for quantity in ("estimate", "std_error", "df"):
            half = 0.5 * 10.0 ** Decimal(printed[quantity]).as_tuple().exponent
            value = ours[quantity] * (sign if quantity == "estimate" else 1)
            rows.append((name, quantity, float(printed[quantity]), half, value))

    coefficients = fit.coefficients(ddf=ddf).set_index("term")
    for name, printed in listing["coefficients"].items():
        add(name, printed, coefficients.loc["(Intercept)" if name == "Intercept" else _name(*_levels_in(name))])
    if "ls_means" in listing:
        term = ":".join(factor for factor in LEVELS if factor in next(iter(listing["ls_means"])))
        means, pairs = (fit.ls_means(term, pairwise, ddf=ddf).set_index("term") for pairwise in (False, True))
        for name, printed in listing["ls_means"].items():
            add(name, printed, means.loc[_name(*_levels_in(name))])
        for name, printed in listing["differences"].items():
            first, second = map(_name, _levels_in(name))
            is_forward = f"{first} - {second}" in pairs.index
            pair = f"{first} - {second}" if is_forward else f"{second} - {first}"
            add(name, printed, pairs.loc[pair], 1 if is_forward else -1)
    return pd.DataFrame(rows, columns=["term", "quantity", "sas", "half", "ours"])
