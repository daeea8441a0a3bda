"""A slow twin of criterion="score": one regression for each node, and one mask for each split."""

import numpy as np
import pandas as pd
import scipy.linalg

from tests.reference import is_contrast
from tests.reference_tree import TwinTree


class ScoreTwin(TwinTree):
    """`effects` are the targets. The candidates and the size limits are those of `TwinTree`."""

    def _scale(self, effect, normalize):
        return 1

    def indicators(self, node):
        """Return q, D and the regression's weights."""
        twin = self.twin
        contrasts = filter(is_contrast, self.effects)
        cells = sorted({cell for effect in contrasts for cell in twin.cells_of(effect)})
        q = twin.pi[node][:, cells] / twin.pi[node][:, cells].sum(1, keepdims=True)
        in_cell = twin.cell[node, None] == cells
        inside = in_cell.any(1)
        return q[:, 1:], (in_cell - q)[:, 1:] * inside[:, None], twin.v[node] * inside

    def features(self, node, weight):
        """Return the standardised covariates, dummies and flags that vary in the node."""
        x = self.x
        table = pd.concat([pd.get_dummies(x, dtype=float), x.isna().astype(float)], axis=1)
        table = table.fillna(table[self.discovery].mean()).iloc[node]
        columns = []
        for values in table.to_numpy().T:
            centred = values - np.average(values, weights=weight)
            spread = np.sqrt(np.average(centred**2, weights=weight))
            columns += [centred / spread] if spread > 1e-9 else []
        return np.reshape(columns, (-1, len(node))).T

    def raw_scores(self, node):
        """Return the scores before whitening, as (units, dimensions)."""
        parts = []
        if any(map(is_contrast, self.effects)):
            q, d, weight = self.indicators(node)
            x = self.features(node, weight)
            design = np.column_stack([np.ones(len(node)), q, d, x])
            ridge = np.sqrt(x.shape[1]) * np.eye(design.shape[1])[design.shape[1] - x.shape[1] :]
            root, y = np.sqrt(weight), self.twin.y[node]
            stacked = np.vstack([design * root[:, None], ridge])
            slopes = np.linalg.lstsq(stacked, np.r_[y * root, np.zeros(len(ridge))], 1e-9)[0]
            parts.append(d * (weight * (y - design @ slopes))[:, None])
        v = self.twin.v[node]
        for effect, (psi, _) in super().scores(node).items():
            if not is_contrast(effect):
                parts.append((psi[node] - v * psi[node].sum() / v.sum())[:, None])
        return np.hstack(parts)

    def whitening(self, node):
        if (key := ("whitening", node.tobytes())) not in self._scored:
            raw = self.raw_scores(node)
            scale = np.diag(1 / np.linalg.norm(raw, axis=0))
            root = scipy.linalg.sqrtm(scale @ raw.T @ raw @ scale).real
            self._scored[key] = np.linalg.inv(root) @ scale
        return self._scored[key]

    def z(self, node):
        if (key := ("z", node.tobytes())) not in self._scored:
            self._scored[key] = self.raw_scores(node) @ self.whitening(node).T
        return self._scored[key]

    def scores(self, node):
        """Each dimension orders the categories, as each effect does for the other criteria."""
        full = np.zeros((len(self.x), self.z(node).shape[1]))
        full[node] = self.z(node)
        return {dimension: (column, None) for dimension, column in enumerate(full.T)}

    def centred_sides(self, node, lefts):
        """Return b_i for each of the masks `lefts`."""
        v = self.twin.v[node]
        return lefts - (lefts @ v / v.sum())[..., None]

    def statistics(self, node, lefts, z=None):
        """Return S for each mask. Other scores `z` change only the numerator."""
        b, observed = self.centred_sides(node, np.asarray(lefts)), self.z(node)
        numerator = ((b @ (observed if z is None else z)) ** 2).sum(-1)
        squares = (observed**2).sum(1)
        floor = np.average(b**2, -1, self.twin.v[node]) * squares.sum()
        return numerator / np.maximum(b**2 @ squares, floor).clip(1e-300)

    def gain(self, node, left):
        return self.statistics(node, left) if self.feasible(node, left) else -np.inf

    def feasible_splits(self, node):
        return np.array([left for left in self.candidates(node) if self.feasible(node, left)])

    def flipped_maxima(self, node, signs):
        """Return the largest statistic under each column of `signs` (clusters, draws)."""
        clusters = np.unique(self.twin.cluster[self.sides[0]])
        sign = signs[np.searchsorted(clusters, self.twin.cluster[node]) % 64]
        lefts, v = self.feasible_splits(node), self.twin.v[node]
        categories = []
        for name in self.x.select_dtypes(exclude="number"):
            dummies = pd.get_dummies(self.x[name].iloc[node], dummy_na=True).to_numpy()
            dummies = dummies[:, dummies.any(0)]
            if any(
                len(set(dummies.argmax(1)[left]) & set(dummies.argmax(1)[~left])) == 0
                for left in lefts
            ):
                categories.append(dummies)  # Only a covariate with a feasible split takes part.
        maxima = []
        for flip in sign.T:
            z, tried = self.z(node) * flip[:, None], [lefts]
            for dummies in categories:  # Categories are put in order again after each flip.
                for means in z.T @ dummies / (v @ dummies):
                    rank = dummies @ means.argsort().argsort()
                    tried.append(rank <= np.arange(dummies.shape[1] - 1)[:, None])
            maxima.append(self.statistics(node, np.vstack(tried), z).max())
        return np.array(maxima)

    def direction(self, node, effect):
        """Return the change in all outcomes that raises the node's Hájek contrast by 1."""
        twin = self.twin
        a, variance = np.zeros((2, len(self.x)))
        residual = twin.hajek(node)[1]
        for cell, sign in zip(twin.cells_of(effect), (1, -1), strict=True):
            units = node[twin.cell[node] == cell]
            weight = twin.v[units] / twin.p[units]
            a[units], variance[units] = sign * weight / weight.sum(), np.mean(residual[units] ** 2)
        return a * variance / (a**2 @ variance)

    def moved_scores(self, node, change):
        """Return the scores after the outcomes change, with only the effects fitted again."""
        _, d, weight = self.indicators(node)
        root = np.sqrt(weight)
        effects = np.linalg.lstsq(d * root[:, None], change[node] * root, None)[0]
        moved = d * (weight * (change[node] - d @ effects))[:, None]
        return self.z(node) + moved @ self.whitening(node).T
