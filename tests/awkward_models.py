"""Models that are apt to have several optima: few patients, or few and unequal groups with random slopes."""

import numpy as np
import pandas as pd

RANDOM = [
    *("(1|g)", "(1|g) + (1|h)", "(1|g/h)", "(x|g)", "(x||g)", "(0 + B|g)", "(x + z|g)", "(x|g) + (1|h)"),
    *("(of_group|g)", "(of_group||g)", "(x + of_group|g)", "(of_group|g) + (1|g:h)", "(0 + of_group|g) + (1|h)"),
]


def awkward_model(number):
    """The data, the formula, and whether to use REML."""
    rng = np.random.RandomState(number)
    rows = int(np.exp(rng.uniform(np.log(8), np.log(600))))
    groups = int(np.exp(rng.uniform(np.log(3), np.log(max(4, rows / 5)))))
    shares = np.exp(rng.choice([0, 1, 2]) * rng.normal(size=groups))
    g = np.concatenate([np.arange(groups), rng.choice(groups, rows - groups, p=shares / shares.sum())])
    h = rng.randint(rng.randint(2, 7), size=rows)

    def effect(codes):
        return rng.choice([0, 0, 0.3, 1, 3]) * rng.normal(size=codes.max() + 1)[codes]

    x, z, of_group = rng.normal(rng.choice([0, 2]), size=rows), rng.normal(size=rows), rng.normal(size=groups)[g]
    y = effect(g) + effect(h) + effect(7 * g + h) + x * effect(g) + of_group * effect(g) + rng.normal(size=rows)
    data = pd.DataFrame({"g": g, "h": h, "x": x, "z": z, "of_group": of_group, "B": rng.choice([*"ab"], rows), "y": y})
    return data, f"y ~ {rng.choice(['x', 'x + of_group'])} + {RANDOM[number % len(RANDOM)]}", rng.uniform() < 0.6
