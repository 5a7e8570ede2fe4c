"""The likelihood of one long vector of the values that were observed, with no code of mfam's."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy import linalg, stats


class PersonLevel:
    """At a fit's components, in the order of its `component_cov()`, with 0 for NaN."""

    def __init__(self, table, traits, covariates, fit):
        slots = [(role, trait) for role, own in traits.items() for trait in own]
        people = [table[(table.role == role) & table[trait].notna()] for role, trait in slots]
        self.y = np.concatenate([own[trait] for own, (_, trait) in zip(people, slots, strict=True)])
        self.x = linalg.block_diag(*(_design(own, covariates) for own in people))
        slot = np.repeat(np.arange(len(slots)), [len(own) for own in people])
        cells = pd.concat(people)
        self.family, person = cells.family.to_numpy(str), cells.index.to_numpy()
        alike = {
            "between": self.family[:, None] == self.family,
            "within": person[:, None] == person,
        }
        whole = fit.to_xarray()
        values = whole.component_estimate.to_series()
        self.parts, theta = [], []
        for kind, same in alike.items():
            for s, t in combinations_with_replacement(range(len(slots)), 2):
                name = "{} {}[{}]~{}[{}]".format(kind, *slots[s], *slots[t])
                if name in values:
                    place = np.outer(slot == s, slot == t)
                    self.parts.append(1.0 * (same & (place | place.T)))
                    theta.append(values[name])
        self.theta = np.nan_to_num(theta)

    def _at(self, theta=None):
        v = np.tensordot(self.theta if theta is None else theta, self.parts, 1)
        inverse = np.linalg.inv(v)
        normal = self.x.T @ inverse @ self.x
        hat = np.linalg.solve(normal, self.x.T @ inverse)
        return v, inverse, normal, hat @ self.y, inverse - inverse @ self.x @ hat

    def loglik(self, reml, theta=None):
        v, _, normal, beta, _ = self._at(theta)
        value = stats.multivariate_normal(
            self.x @ beta, stats.Covariance.from_cholesky(np.linalg.cholesky(v))
        ).logpdf(self.y)
        return value + reml * (len(beta) * np.log(2 * np.pi) - np.linalg.slogdet(normal)[1]) / 2

    def score(self, reml):
        _, inverse, _, _, p = self._at()
        change = np.outer(p @ self.y, p @ self.y) - (p if reml else inverse)
        return np.tensordot(self.parts, change) / 2

    def information(self, reml):
        """The expected information."""
        _, inverse, _, _, p = self._at()
        products = (p if reml else inverse) @ np.array(self.parts)
        return np.tensordot(products, products, ([1, 2], [2, 1])) / 2

    def observed_information(self, reml):
        """With the fixed effects profiled out."""
        p = self._at()[-1]
        moved = np.array(self.parts) @ (p @ self.y)
        return moved @ p @ moved.T - self.information(reml)

    def joint(self):
        """For ML: the observed information of components and effects, and each family's score."""
        _, inverse, _, _, p = self._at()
        a = p @ self.y
        moved = np.array(self.parts) @ a
        columns = np.hstack([moved.T, self.x])
        information = columns.T @ inverse @ columns
        information[: len(moved), : len(moved)] -= self.information(False)
        terms = np.hstack(
            [(moved * a - (self.parts * inverse).sum(axis=2)).T / 2, self.x * a[:, None]]
        )
        return information, pd.DataFrame(terms).groupby(self.family).sum()


def _design(people, covariates):
    """An intercept and the covariates, less the columns that the earlier ones make redundant."""
    coded = [pd.get_dummies(people[[c]], drop_first=True, dtype=float) for c in covariates]
    design = np.column_stack([np.ones(len(people)), *coded])
    return design[:, np.abs(np.diag(np.linalg.qr(design, "r"))) > 1e-8]
