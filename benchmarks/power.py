"""The power formula beside simulation, down to very few df: python -m benchmarks.power"""

import ixtrial
from ixtrial import Design
from ixtrial.simulation.paper import EXAMPLES

CASES = [
    ("a", Design(2, 16, 10), 0),
    ("a", Design(2, 4, 5), 0),
    ("a", Design(2, 16, 10), 0.2),
    ("b", Design(2, 16, 2, 5), 0),
    ("b", Design(2, 6, 2, 3), 0),
    ("b", Design(2, 4, 2, 2), 0),
    ("b", Design(2, 16, 2, 5), 0.2),
    ("c", Design(2, 8, 2, 5, 6), 0),
    ("c", Design(2, 3, 2, 3, 3), 0),
    ("c", Design(2, 2, 2, 2, 2), 0),
]

if __name__ == "__main__":
    print("| Design | Therapists, replicates, batches, centres | Dropout | df | ANOVA | REML | REML's Type I error |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for example, design, dropout in CASES:
        variances = EXAMPLES[example].variances
        planned = ixtrial.power(design, variances=variances, dropout=dropout, solve="difference", target=0.8)
        analyses = ["reml"] if dropout else ["anova", "reml"]
        study = ixtrial.simulate(
            design, planned.difference, variances, runs=20_000, seed=1, dropout=dropout, analyses=analyses
        )
        powers = {name: f"{1 - rate:.3f}" for name, rate in study.summary[["analysis", "type2"]].to_numpy()}
        sizes = ", ".join(map(str, design.sizes.values()))
        cells = (
            f"({example})",
            sizes,
            f"{dropout:.0%}",
            f"{planned.den_df:.1f}",
            powers.get("anova", ""),
            powers["reml"],
        )
        print(f"| {' | '.join(cells)} | {study.summary['type1'].iloc[-1]:.3f} |")
