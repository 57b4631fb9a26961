"""A fit's variances and predicted random effects, in the data's units and lme4's order."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pure.arrays import Booleans, Floats, Integers
from pure.errors import ModelError
from pure.glmm.search import GeneralisedOptimum
from pure.matrices.encoding import independent_columns
from pure.matrices.frame import Frame
from pure.models.linear import MixedModel
from pure.models.predictor import Predictor, RandomPart
from pure.reml.chart import square_roots
from pure.reml.criterion import spans

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class RandomEffects(ABC):
    """`variances` are on the scale that the model was fitted on, whose unit is `scale`.

    The tables of variances and correlations have every run's rows in turn. The rest is for the first run.
    """

    def __init__(self, model: Predictor, variances: Floats, scale: float = 1) -> None:
        self.model, self.variances, self.scale = model, variances, scale

    def components(self) -> pd.DataFrame:
        blocks, runs = self._blocks(), len(self.variances)
        variances = np.hstack([np.empty((runs, 0)), *(matrices.diagonal(0, 1, 2) for _, _, matrices in blocks)])
        flags = np.zeros(variances.shape, bool)
        flags[:, : self.at_boundary.shape[1]] = self.at_boundary
        table = pd.DataFrame(
            [(group, name) for group, names, _ in blocks for name in names] * runs, columns=["group", "term"]
        )
        return table.assign(variance=variances.ravel(), std_dev=np.sqrt(variances.ravel()), at_boundary=flags.ravel())

    @cached_property
    def at_boundary(self) -> Booleans:
        """Whether the earlier effects in its term leave each no variance of its own: (runs, effects)."""
        flags = [np.empty((len(self.variances), 0), bool)]
        for _, _, roots in self.roots():
            if (size := roots.shape[-1]) == 1:
                flags.append(roots[:, 0] == 0)
            else:
                flags.append(np.array([~np.isin(range(size), independent_columns(root.T)) for root in roots]))
        return np.hstack(flags)

    def boundary_in_words(self) -> str:
        flagged = self.components().query("at_boundary")
        causes = {
            "a variance is estimated as zero for {}": flagged["variance"] == 0,
            "the effects within {} are perfectly correlated": flagged["variance"] > 0,
        }
        groups = {cause: ", ".join(flagged["group"][rows].unique()) for cause, rows in causes.items()}
        return ", and ".join(cause.format(names) for cause, names in groups.items() if names)

    def correlations(self) -> pd.DataFrame:
        rows, covariances, spreads = [], [], []
        for group, names, matrices in self._blocks():
            for a, b in combinations(range(len(names)), 2):
                rows.append((group, names[a], names[b]))
                covariances.append(matrices[:, a, b])
                spreads.append(np.sqrt(matrices[:, a, a] * matrices[:, b, b]))
        covariance, spread = np.ravel(covariances, order="F"), np.ravel(spreads, order="F")
        table = pd.DataFrame(rows * len(self.variances), columns=["group", "term", "other"])
        correlation = np.clip(covariance / np.where(spread > 0, spread, np.nan), -1, 1)
        return table.assign(covariance=covariance, correlation=correlation)

    def predictions(self) -> pd.DataFrame:
        if not self.model.random:
            table = pd.DataFrame(columns=["group", "level", "term", "estimate", "std_error"])
            return table.astype({"estimate": float, "std_error": float})
        tables, order = [], self.model.order_of_terms
        groups = [self.model.random[at].term.group_label for at in order]
        for at in sorted(order, key=lambda at: groups.index(self.model.random[at].term.group_label)):
            part, (estimates, errors) = self.model.random[at], self._predicted[at]
            levels = self.model.frame.level_names(part.term.group)
            for effect, name in enumerate(part.encoding.names):
                columns = {"term": name, "estimate": estimates[:, effect], "std_error": errors[:, effect]}
                tables.append(pd.DataFrame({"group": part.term.group_label, "level": levels, **columns}))
        return pd.concat(tables, ignore_index=True)

    def contribution(self, frame: Frame, allow_new_levels: bool = False) -> Floats:
        """Zb for the rows of a frame; a level that the fit has not seen contributes its mean, zero."""
        total = np.zeros(len(frame))
        for part, (estimates, _) in zip(self.model.random, self._predicted, strict=True):
            effects = np.vstack([estimates, np.zeros(estimates.shape[1])])[self._codes(part, frame, allow_new_levels)]
            total += (part.encoding.matrix(frame) * effects).sum(axis=1)
        return total

    def loadings(self, frame: Frame) -> tuple[csr_array, Floats]:
        """Z Lambda, whose effects are independent and standard; and each row's variance from levels that are new."""
        from scipy import sparse

        blocks, from_new = [sparse.csr_array((len(frame), 0))], np.zeros(len(frame))
        for _, part, roots in self.roots():
            codes, values, size = self._codes(part, frame, True), part.encoding.matrix(frame) @ roots[0], len(roots[0])
            (rows,), shape = np.nonzero(codes >= 0), (len(frame), part.design.group.levels * size)
            columns = codes[rows, None] * size + np.arange(size)
            blocks.append(sparse.csr_array((values[rows].ravel(), (rows.repeat(size), columns.ravel())), shape))
            from_new += (values**2).sum(axis=1) * (codes < 0)
        return sparse.hstack(blocks, format="csr"), from_new

    def by_level(self, coefficients: Floats) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the fixed coefficients plus each level's random effects."""
        fixed, tables = dict(zip(self.model.fixed.names, coefficients, strict=True)), {}
        effects = self.predictions()
        start = dict.fromkeys((name for name in effects["term"].unique() if name not in fixed), 0.0) | fixed
        for group, rows in effects.groupby("group", sort=False):
            table = pd.DataFrame(start, index=pd.Index(rows["level"].unique(), name="level"))
            for name, own in rows.groupby("term", sort=False):
                table[name] += own.groupby("level")["estimate"].sum()
            tables[str(group)] = table
        return tables

    def _codes(self, part: RandomPart, frame: Frame, allow_new_levels: bool) -> Integers:
        """Each row's level in the fit, or -1."""
        group = frame.factor(part.term.group)
        fitted = self.model.frame.level_labels(part.term.group, part.design.group.representatives)
        known = {labels: level for level, labels in enumerate(fitted)}
        wanted = frame.level_labels(part.term.group, group.representatives)
        if not allow_new_levels and (new := [labels for labels in wanted if labels not in known]):
            raise ModelError(
                f"{part.term.group_label} has the new level {':'.join(new[0])!r}; "
                "pass allow_new_levels=True to predict for an average one."
            )
        return np.array([known.get(labels, -1) for labels in wanted], np.intp)[group.codes]

    def _blocks(self) -> list[tuple[str, list[str], Floats]]:
        """Each covariance matrix (runs, k, k), with its group and the names of its effects."""
        return [(group, part.encoding.names, roots @ roots.mT) for group, part, roots in self.roots()]

    def roots(self) -> Iterator[tuple[str, RandomPart, Floats]]:
        """Each term in lme4's order: its group's name, the term, and a root (runs, k, k) of its covariance matrix."""
        sizes = self.model.sizes
        roots, places = square_roots(self.variances, sizes) * self.scale, spans(sizes)
        # If any group is repeated, lme4 puts every name through make.names.
        repeated = len({part.term.group_label for part in self.model.random}) < len(self.model.random)
        seen: Counter[str] = Counter()
        for at in self.model.order_of_terms:
            part = self.model.random[at]
            group = re.sub("[:()]", ".", part.term.group_label) if repeated else part.term.group_label
            name = f"{group}.{seen[group]}" if seen[group] else group
            seen[group] += 1
            yield name, part, part.to_effects @ roots[:, places[at]].reshape(-1, sizes[at], sizes[at])

    @cached_property
    def _predicted(self) -> list[tuple[Floats, Floats]]:
        predicted = []
        for part, (estimates, covariances) in zip(self.model.random, self._effects(), strict=True):
            # Any levels after the term's own were added only to fit it.
            estimates, covariances = estimates[: part.design.group.levels], covariances[: part.design.group.levels]
            change = part.to_effects * self.scale
            variances = np.einsum("lkk->lk", change @ covariances @ change.T)
            predicted.append((estimates @ change.T, np.sqrt(np.maximum(variances, 0))))
        return predicted

    @abstractmethod
    def _effects(self) -> list[tuple[Floats, Floats]]:
        """Each term's predictions (levels, k) and their covariances (levels, k, k), on the fit's scale."""


class GeneralisedRandomEffects(RandomEffects):
    """Of a generalised model, which has no residual variance."""

    def __init__(self, model: Predictor, variances: Floats, optimum: GeneralisedOptimum | None) -> None:
        super().__init__(model, variances)
        self._optimum = optimum

    def _effects(self) -> list[tuple[Floats, Floats]]:
        return self._optimum.point.random_effects() if self._optimum else []


class LinearRandomEffects(RandomEffects):
    """Of a linear model."""

    model: MixedModel

    def __init__(self, model: MixedModel, variances: Floats, reml: bool) -> None:
        super().__init__(model, variances, model.fixed.scale)
        self.reml = reml

    @cached_property
    def residual_matrices(self) -> Floats:
        """For a weight of 1: (runs, groups, visits, visits)."""
        return self.model.residual.matrices(self.variances) * self.scale**2 * self.model.mean_weight

    def residual_root(self, power: int) -> csr_array:
        """A, with A A' the residuals' covariance matrix; or for a `power` of -1, its inverse."""
        weights = (self.model.weights * self.model.mean_weight) ** (-power / 2)
        return self.model.residual.root(self.residual_matrices[0], power).multiply(weights[:, None]).tocsr()

    def holding(self, smaller: LinearRandomEffects) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        """A smaller model's components and covariances in this one's rows, or None if they cannot be matched."""
        # A group that has several terms is numbered, and its number may differ between the models.
        names = {(part.term.group, effect): group for group, part, _ in self.roots() for effect in part.encoding.names}
        homes = {
            group: {names.get((part.term.group, effect)) for effect in part.encoding.names}
            for group, part, _ in smaller.roots()
        }
        if len(names) < sum(self.model.sizes) or any(None in home or len(home) > 1 for home in homes.values()):
            return None
        renamed = {"group": {group: home.pop() for group, home in homes.items()}}
        components = self.components()[["group", "term"]].merge(smaller.components().replace(renamed), how="left")
        pairs = self.correlations()[["group", "term", "other"]].merge(
            smaller.correlations().replace(renamed), how="left"
        )
        return components.fillna({"variance": 0}), pairs.fillna({"covariance": 0})

    def _effects(self) -> list[tuple[Floats, Floats]]:
        return self.model.general_criterion(self.reml).at(self.variances).random_effects()

    def _blocks(self) -> list[tuple[str, list[str], Floats]]:
        matrices = self.residual_matrices.swapaxes(0, 1)
        names = np.reshape(self.model.residual.names, (len(matrices), -1)).tolist()
        return super()._blocks() + [("Residual", own, matrix) for own, matrix in zip(names, matrices, strict=True)]
