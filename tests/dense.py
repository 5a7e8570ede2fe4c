"""A reference that shares nothing with the engine: one long vector, and matrices over it.

Every covariance estimate is y' Q y, with y all the values of all the people. Its expectation is
tr(Q V), and two of them have covariance 2 tr(Q V R V).
"""

import numpy as np
import pandas as pd
from scipy import linalg, stats

INTERCLASS = {
    "pairwise": (lambda a, b: a * b, "product_moment"),
    "pairwise_unbiased": (lambda a, b: a * b, "unbiased"),
    "pairwise_pooled": (lambda a, b: a * b, "pooled"),
    "ensemble": (lambda a, b: 1, "unbiased"),
    "srivastava": (lambda a, b: 1, "pooled"),
    "family": (lambda a, b: 1, "product_moment"),
    "class_a": (lambda a, b: b, "product_moment"),
    "class_b": (lambda a, b: a, "product_moment"),
}
INTRACLASS = {
    "anova": (lambda k, _: k, "pooled"),
    "srivastava": (lambda k, _: 1, "pooled"),
    "pairwise": (lambda k, _: k * (k - 1), "product_moment"),
    "individual": (lambda k, _: k if k > 1 else 0, "product_moment"),
    "family": (lambda k, _: 1 if k > 1 else 0, "product_moment"),
    "eliasziw": (lambda k, _: k - 1, "product_moment"),
}


class Dense:
    def __init__(self, table, traits, covariates=(), slopes="pooled"):
        self.traits, self.slopes = traits, slopes
        self.ids = list(dict.fromkeys(table["family"]))
        self.people = {role: table[table["role"] == role] for role in traits}
        self.slots = [(role, trait) for role, own in traits.items() for trait in own]
        self.y = np.concatenate([self.people[role][trait] for role, trait in self.slots])
        ends = np.cumsum([0] + [len(self.people[role]) for role, _ in self.slots])
        self.place = {slot: slice(*ends[n : n + 2]) for n, slot in enumerate(self.slots)}
        self.member = {
            role: 1.0 * (np.array(self.ids)[:, None] == people["family"].to_numpy(dtype=str))
            for role, people in self.people.items()
        }
        self.size = {role: member.sum(axis=1) for role, member in self.member.items()}
        self.mean = {r: m / np.maximum(self.size[r], 1)[:, None] for r, m in self.member.items()}
        self.design = {}
        for role, people in self.people.items():
            columns = [
                pd.get_dummies(people[[c]], drop_first=True, dtype=float) for c in covariates
            ]
            self.design[role] = np.column_stack([np.ones(len(people)), *columns])

    def weights(self, scheme, a, b):
        function, rule = (INTRACLASS if a == b else INTERCLASS)[scheme]
        sizes = zip(self.size[a], self.size[b], strict=True)
        return np.array([function(m, n) if m and n else 0 for m, n in sizes], float), rule

    def between(self, u, a, b):
        makers = []
        for role in (a, b):
            z = self.mean[role] @ self.design[role]
            makers.append(np.eye(len(u)) - z @ np.linalg.pinv(z.T * u @ z) @ z.T * u)
        return makers[0].T @ np.diag(u) @ makers[1]

    def residual_maker(self, role):
        member, z = self.member[role].T, self.design[role]
        if self.slopes == "family":
            z = np.hstack([member * column[:, None] for column in z.T])
        basis = linalg.orth(np.hstack([member, z]), 1e-10)
        return np.eye(len(z)) - basis @ basis.T

    def within(self, role, matrix, u, rule, present, total):
        """The person-level matrix of the sum of w_f S_f."""
        k, maker = np.maximum(self.size[role], 1), self.residual_maker(role)
        if k[present].max() == 1:
            return 0 * maker
        shape = present * 1.0
        if rule != "pooled":
            shape = (u if rule == "product_moment" else u - u**2 / u.sum()) / k
            shape = shape if total else -shape / np.maximum(k - 1, 1)
        form = maker @ np.diag(shape @ self.member[role]) @ maker
        if rule == "pooled" or self.design[role].shape[1] > 1:
            form *= np.diag(matrix) @ (total - 1 / k) / np.trace(form)
        return form

    def forms(self, a, b, scheme):
        """The person-level matrices of the cross form and of the two totals."""
        u, rule = self.weights(scheme, a, b)
        present = self.size[a] * self.size[b] > 0
        found = []
        for first, second, total in ((a, b, False), (a, a, True), (b, b, True)):
            matrix = self.between(u, first, second)
            form = self.mean[first].T @ matrix @ self.mean[second]
            if first == second:
                form = form + self.within(first, matrix, u, rule, present, total)
            found.append(form / np.trace(matrix))
        return found

    def embed(self, form, first, second):
        q = np.zeros((len(self.y), len(self.y)))
        q[self.place[first], self.place[second]] = form
        return (q + q.T) / 2

    def triple(self, forms, first, second):
        ends = (first, second), (first, first), (second, second)
        return [self.embed(form, *slots) for form, slots in zip(forms, ends, strict=True)]

    def correlation(self, triple):
        cross, one, other = (self.y @ q @ self.y for q in triple)
        return cross / np.sqrt(one * other)

    def covariance_of_y(self, between, within):
        """From functions of two slots."""
        v = np.zeros((len(self.y), len(self.y)))
        for s in self.slots:
            for t in self.slots:
                piece = between(s, t) * self.member[s[0]].T @ self.member[t[0]]
                if s[0] == t[0]:
                    piece = piece + within(s, t) * np.eye(len(piece))
                v[self.place[s], self.place[t]] = piece
        return v

    def analyse(self, interclass, intraclass):
        """Estimates, biases and the joint covariance, by the names in `summary()`."""
        roles, triples, between, person = list(self.traits), {}, {}, {}
        for n, a in enumerate(roles):
            for b in roles[n:]:
                single = a == b and self.size[a].max() == 1
                forms = self.forms(
                    a, b, interclass if a != b else "anova" if single else intraclass
                )
                for i, first in enumerate(self.traits[a]):
                    for j, second in enumerate(self.traits[b]):
                        s, t = (a, first), (b, second)
                        triple = self.triple(forms, s, t)
                        between[s, t] = between[t, s] = self.correlation(triple)
                        if a == b:
                            person[s, t] = self.correlation(self.triple([forms[1]] * 3, s, t))
                        if a != b or (i <= j and not single):
                            triples[f"{a}[{first}]~{b}[{second}]"] = triple, between[s, t]
        v = self.covariance_of_y(lambda *k: between[k], lambda *k: person[k] - between[k])
        bias, linear = {}, []
        for name, (triple, rho) in triples.items():
            products = [q @ v for q in triple]
            c = np.array([[2 * np.sum(p * q.T) for q in products] for p in products])
            e = [np.trace(p) for p in products]
            bias[name] = e[0] / np.sqrt(e[1] * e[2]) - rho - (c[0, 1] + c[0, 2]) / 2
            bias[name] += rho * (3 * c[1, 1] + 3 * c[2, 2] + 2 * c[1, 2]) / 8
            linear.append(products[0] - rho / 2 * (products[1] + products[2]))
        linear = np.array(linear)
        covariance = (
            2 * linear.reshape(len(linear), -1) @ linear.swapaxes(1, 2).reshape(len(linear), -1).T
        )
        estimate = pd.Series({name: rho for name, (_, rho) in triples.items()})
        return estimate, pd.Series(bias), pd.DataFrame(covariance, estimate.index, estimate.index)

    def fixed_effects(self):
        return linalg.block_diag(*(self.design[role] for role, _ in self.slots))

    def loglik(self, v, reml=False, x=None):
        """The normal log-likelihood at the best fixed effects, and those effects."""
        x = self.fixed_effects() if x is None else x
        normal = x.T @ np.linalg.solve(v, x)
        beta = np.linalg.solve(normal, x.T @ np.linalg.solve(v, self.y))
        value = stats.multivariate_normal(x @ beta, v).logpdf(self.y)
        if reml:
            value += (x.shape[1] * np.log(2 * np.pi) - np.linalg.slogdet(normal)[1]) / 2
        return value, beta

    def covariance_from(self, fit):
        between, within = fit.between.estimate, fit.within.estimate.fillna(0)
        return self.covariance_of_y(
            lambda s, t: between.loc[(*s, *t)].item(), lambda s, t: within.loc[(*s, t[1])].item()
        )
