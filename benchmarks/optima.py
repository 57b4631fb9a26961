"""How often `pure` misses the best optimum, against twenty random starts: python -m benchmarks.optima [models]"""

import contextlib
import sys

import joblib
import numpy as np
import pandas as pd

import pure
from pure.models.linear import mixed_model
from pure.reml.optimiser import minimise
from pure.reml.restarts import DISTINCT, best_optimum
from tests.awkward_models import awkward_model


def random_start(sizes, rng):
    roots = [rng.normal(size=(size, rng.randint(size) + 1)) * 10 ** rng.uniform(-1.5, 1) for size in sizes]
    matrices = [(root @ root.T).ravel() * (rng.uniform() < 0.8) for root in roots]
    return np.concatenate([*matrices, [10 ** rng.uniform(-3, 0)]])[None]


def misses(number):
    data, formula, reml = awkward_model(number)
    try:
        criterion = mixed_model(formula, data, {}, None, None).criterion(reml)
        fits = {"one start": minimise(criterion), "pure": best_optimum(criterion)}
    except (pure.ModelError, np.linalg.LinAlgError):
        return None
    if not fits["pure"].converged[0]:
        return None
    rng, others = np.random.RandomState(number), [fits["pure"]]
    for _ in range(20):
        with contextlib.suppress(np.linalg.LinAlgError):
            others.append(minimise(criterion, 1e-9, random_start(criterion.sizes, rng)))
    least = min(other.point.value[0] for other in others if other.converged[0])
    return {name: fit.point.value[0] > least + DISTINCT for name, fit in fits.items()} | {"number": number}


if __name__ == "__main__":
    numbers = range(int(sys.argv[1]) if len(sys.argv) > 1 else 3000)
    table = pd.DataFrame(filter(None, joblib.Parallel(-1)(map(joblib.delayed(misses), numbers)))).set_index("number")
    print(f"Of {len(table):,} fits that converged, a better optimum was missed by:\n{table.sum().to_string()}")
    print("pure missed:", *table.index[table["pure"]])
