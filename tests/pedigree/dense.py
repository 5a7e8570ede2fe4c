"""Relationships pair by pair, and the estimators by dense matrices, straight from the formulas."""

from itertools import product

import numpy as np

SHARES = {"spouse": 0, "parent": 1 / 2, "sib": 1 / 2, "mz_twin": 1, "half_sib": 1 / 4}
SHARES |= {"grandparent": 1 / 4, "avuncular": 1 / 4, "cousin": 1 / 8}


def additive(father, mother, twin):
    """The tabular method. Parents must come before their children."""
    n = len(father)
    a = np.zeros((n + 1, n + 1))
    for p in range(n):
        earlier = [o for o in range(p) if twin[o] == twin[p] >= 0]
        if earlier:
            a[p, :p] = a[:p, p] = a[earlier[0], :p]
            a[p, p] = a[earlier[0], earlier[0]]
        else:
            a[p, :p] = a[:p, p] = (a[father[p], :p] + a[mother[p], :p]) / 2
            a[p, p] = 1 + a[father[p], mother[p]] / 2
    return a[:n, :n]


def kernels(father, mother, twin):
    """The number of paths between each two people, for each (relationship, line)."""
    n = len(father)
    up = {"paternal": father[:, None] == np.arange(n), "maternal": mother[:, None] == np.arange(n)}
    up = {line: links * 1.0 for line, links in up.items()}
    up[""] = up["paternal"] + up["maternal"]
    identical = (twin[:, None] == twin) & (twin >= 0)
    low, high = np.sort([father, mother], axis=0)
    same_parents = (low[:, None] == low) & (high[:, None] == high) & (low >= 0)
    sibs = (same_parents & ~identical & ~np.eye(n, dtype=bool)) * 1.0
    found = {
        ("spouse", ""): (up["paternal"].T @ up["maternal"] > 0) * 1.0,
        ("sib", ""): sibs,
        ("mz_twin", ""): identical * 1.0,
        ("cousin", "cross"): up["paternal"] @ sibs @ up["maternal"].T,
    }
    for line, links in up.items():
        found["parent", line] = links.T
        found["half_sib", line] = links @ links.T - (same_parents | identical) * links.sum(axis=1)
        found["grandparent", line] = (links @ up[""]).T
        found["avuncular", line] = (links @ sibs).T
        found["cousin", line] = links @ sibs @ links.T
    return {key: kernel * (1 - np.eye(n)) for key, kernel in found.items()}


def kernel_of(kind, wholes, sex):
    whole, code = wholes[kind.relationship, kind.line], {"male": 1, "female": 0}
    if kind.sexes[0] == "unknown":
        return whole * ((sex[:, None] < 0) | (sex < 0))
    if kind.sexes[0]:
        return whole * np.outer(sex == code[kind.sexes[0]], sex == code[kind.sexes[1]])
    return whole


class Model:
    """I, some kinds with their transposes, and the remainder, among the measured people."""

    def __init__(self, pedigree, sex, measured, kinds):
        links, among = (pedigree.father, pedigree.mother, pedigree.twin), np.ix_(measured, measured)
        wholes, self.a = kernels(*links), additive(*links)[among]
        self.kernels = {"I": np.eye(len(measured))}
        self.sexes = {kind.name: kind.sexes for kind in kinds}
        self.sexes |= {f"{name}'": ends[::-1] for name, ends in self.sexes.items()}
        self.relationship = {kind.name: kind.relationship for kind in kinds}
        self.by_sex = [np.diag(sex[measured] == code) * 1.0 for code in (1, 0)]
        remainder = self.a - self.kernels["I"]
        for kind in kinds:
            own = {kind.name: kernel_of(kind, wholes, sex)[among]}
            if kind.ordered:
                own[kind.name + "'"] = own[kind.name].T
            self.kernels |= own
            remainder -= SHARES[kind.relationship] * sum(own.values())
        if np.abs(remainder).max() > 1e-9:
            self.kernels["R"] = remainder

    def unbiased(self, h, design):
        """The matrix B of each coefficient's form."""
        w = np.linalg.inv(h * self.a + (1 - h) * np.eye(len(self.a)))
        p = w - w @ design @ np.linalg.solve(design.T @ w @ design, design.T @ w)
        split = any(map(any, self.sexes.values()))
        male = self.by_sex[0]
        scale = male @ self.a + self.a @ male - 2 * male
        stack = np.array([*self.kernels.values(), *[scale, *self.by_sex] * split])
        raw = p @ stack @ p
        flat = raw.reshape(len(raw), -1)
        forms = (np.linalg.pinv(flat @ stack.reshape(len(raw), -1).T, 1e-12) @ flat).reshape(
            raw.shape
        )
        variance = {"male": forms[0] + forms[-2], "female": forms[0] + forms[-1]}
        if split:
            for form, (name, k) in zip(forms[1:], list(self.kernels.items())[1:], strict=False):
                share = SHARES.get(self.relationship.get(name.rstrip("'")), 0)
                form += share * (male @ k + k @ male).sum() / k.sum() * forms[-3]
            forms[0] += np.tensordot([k.diagonal().mean() for k in self.by_sex], forms[-2:], 1)
        return {
            name: (form, *(variance.get(sex, forms[0]) for sex in self.sexes.get(name, "  ")))
            for name, form in zip(self.kernels, forms, strict=False)
        }

    def pearson(self, design, scale=lambda kernel: kernel):
        """The three forms of Pearson's r over the pairs."""
        p, found = np.eye(len(self.a)) - design @ np.linalg.pinv(design), {}
        for name, kernel in self.kernels.items():
            if name != "R":
                k = scale(kernel) / scale(kernel).sum()
                r, c = k.sum(axis=1), k.sum(axis=0)
                forms = k - np.outer(r, c), np.diag(r) - np.outer(r, r), np.diag(c) - np.outer(c, c)
                found[name] = tuple(p @ form @ p for form in forms)
        return found

    def covariance(self, plug, first, second):
        """Of two correlations, each (forms, i, j, rho), if Cov(x_i, x_k) = sum plug[i, k] K."""

        def s(i, k):
            return sum(plug[name][i, k] * kernel for name, kernel in self.kernels.items())

        def terms(forms, i, j, rho):
            return zip((1, -rho / 2, -rho / 2), forms, (i, i, j), (j, i, j), strict=True)

        return sum(
            g * h * (b * (s(i, k) @ d @ s(j, m).T + s(i, m) @ d.T @ s(j, k).T)).sum()
            for (g, b, i, j), (h, d, k, m) in product(terms(*first), terms(*second))
        )


def correlations(forms, values):
    cross, first, second = (values.T @ form @ values for form in forms)
    return cross / np.sqrt(np.outer(np.diag(first), np.diag(second)))
