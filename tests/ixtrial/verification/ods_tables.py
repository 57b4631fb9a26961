"""Tables laid out as PROC MIXED's ODS output data sets. No SAS made them: the figures are those of a fit of ours."""

import itertools

import numpy as np
import pandas as pd

import pure

COLUMNS = {"estimate": "Estimate", "std_error": "StdErr", "df": "DF", "statistic": "tValue", "p_value": "Probt"}
COLUMNS |= {"conf_low": "Lower", "conf_high": "Upper"}
F_COLUMNS = {"term": "Effect", "num_df": "NumDF", "den_df": "DenDF", "statistic": "FValue", "p_value": "ProbF"}


def ods_tables(formula, data, classes, ddf="satterthwaite", **options):
    """`classes` has each fixed factor's levels in SAS's order, in which the last is the reference."""
    data = data.assign(
        **{name: pd.Categorical(data[name].astype(str), [own[-1], *own[:-1]]) for name, own in classes.items()}
    )
    fit = pure.lmer(formula, data, **options)
    tests = fit.anova(ddf=ddf)
    coefficients = fit.coefficients(ddf=ddf).set_index("term")
    solution, means, differences = [{"Effect": "Intercept", **figures(coefficients.loc["(Intercept)"])}], [], []
    for term in tests["term"]:
        names, effect = term.split(":"), {"Effect": term.replace(":", "*")}
        every = itertools.product(*(classes.get(name, [""]) for name in names))
        cells = {":".join(map("{}{}".format, names, cell)): dict(zip(names, cell, strict=True)) for cell in every}
        for name, cell in cells.items():
            row = figures(coefficients.loc[name]) if name in coefficients.index else {"Estimate": 0.0}
            solution.append({**effect, **{k: level for k, level in cell.items() if level}, **row})
        if not set(names) <= set(classes):
            continue
        single, pairs = (fit.ls_means(term, pairwise, ddf=ddf).set_index("term") for pairwise in (False, True))
        means += [{**effect, **cell, **figures(single.loc[name])} for name, cell in cells.items()]
        for first, second in itertools.combinations(cells, 2):
            is_ours = f"{first} - {second}" in pairs.index
            row = pairs.loc[f"{first} - {second}"] if is_ours else negated(pairs.loc[f"{second} - {first}"])
            other = {f"_{name}": level for name, level in cells[second].items()}
            differences.append({**effect, **cells[first], **other, **figures(row)})
    criterion = "-2 Res Log Likelihood" if fit.reml else "-2 Log Likelihood"
    return {
        "SolutionF": pd.DataFrame(solution),
        "LSMeans": pd.DataFrame(means),
        "Diffs": pd.DataFrame(differences),
        "CovParms": covariance_parameters(fit, options.get("residual", "")),
        "Tests3": tests.assign(term=tests["term"].str.replace(":", "*")).rename(columns=F_COLUMNS),
        "FitStatistics": pd.DataFrame(
            {"Descr": [criterion, "AIC (Smaller is Better)"], "Value": [fit.criterion, fit.criterion + 6]}
        ),
    }


def figures(row):
    return {theirs: float(row[ours]) for ours, theirs in COLUMNS.items()} | {"Alpha": 0.05}


def negated(row):
    signed = {"estimate": "estimate", "statistic": "statistic", "conf_low": "conf_high", "conf_high": "conf_low"}
    return dict(row) | {name: -row[other] for name, other in signed.items()}


def covariance_parameters(fit, residual):
    rows = []
    for group, term, variance in fit.variance_components()[["group", "term", "variance"]].to_numpy():
        if group != "Residual":
            subject = group.replace(":", "*")
            rows.append({"CovParm": term.strip("()"), "Subject": subject, "Estimate": variance})
        elif residual.startswith("by"):
            rows.append({"CovParm": "Residual", "Group": f"{residual[3:-1]} {term}", "Estimate": variance})
        elif not residual:
            rows.append({"CovParm": "Residual", "Estimate": variance})
    if residual.startswith("us"):
        matrix = fit.residual_matrix()
        order = sorted(matrix.index, key=float)
        for i, j in zip(*np.tril_indices(len(order)), strict=True):
            estimate = matrix.loc[order[i], order[j]]
            rows.append({"CovParm": f"UN({i + 1},{j + 1})", "Subject": "patient", "Estimate": estimate})
    return pd.DataFrame(rows)


def formatted(table):
    """As PROC EXPORT writes it, with each column's format."""

    def text(name, value):
        if pd.isna(value) or isinstance(value, str):
            return value if isinstance(value, str) else "."
        if name.startswith("Prob"):
            return "<.0001" if value < 1e-4 else f"{value:.4f}"
        if name.endswith("DF") or name == "Alpha" or value == 0:
            return f"{value:.3g}"
        return f"{value:.{ {'tValue': 2, 'FValue': 2, 'Value': 1}.get(name, 4) }f}"

    return pd.DataFrame({name: [text(name, value) for value in table[name]] for name in table})


def in_folder(folder, tables):
    """Under names that say nothing of what they hold."""
    folder.mkdir(exist_ok=True)
    for number, table in enumerate(tables):
        table.to_csv(folder / f"out{number}.csv", index=False)
    return folder
