"""The sampling errors of a mixed model without normality, from its independent clusters.

A cluster is a family or a pedigree that no term links to another. Each adds its own part to the
score, and its influence on the estimates is the inverse information times that part. The cross
product of the influences is the sandwich covariance (Huber 1967; Liang and Zeger 1986).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfam._errors import InputError, counted, option
from mfam._linalg import divide, group_sums
from mfam._typing import Floats, Ints
from mfam.inference.sandwich import Clusters
from mfam.mixed.equations import SparseLikelihood
from mfam.mixed.likelihood import MixedLikelihood
from mfam.mixed.probes import trace_probes
from mfam.mixed.random_effects import RandomEffects
from mfam.mixed.shapes import linked
from mfam.pedigree.sparse import Sparse, diagonal, selector
from mfam.reduction.patterns import group_by_code

#: With fewer clusters of equal weight than this, the sandwich is refused.
FEWEST_CLUSTERS = 10
#: The most columns of signs by which the clusters' expected scores are found. Their random error
#: adds about one part in so many to a variance, and far less where the clusters are small.
_MOST_PROBES = 128
#: The part of a variance that the estimates absorb is exact for up to so many clusters.
_N_BATCHES = 127
#: The most of values x fixed effects.
_MOST_NUMBERS = 100_000_000


def find_clusters(random: RandomEffects) -> Ints:
    """The cluster of each record."""
    stated = random.spec.pedigree_data.cluster
    stated = None if stated is None else stated[random.records.person_numbers]
    if stated is None or (stated < 0).all():
        return random.family if random.family.any() else linked(random.terms, len(random.records))
    return linked(random.terms, len(random.records), stated)


def check_clusters(random: RandomEffects, cluster: Ints) -> None:
    """Refuse clusters that are too few for the sandwich."""
    if n_effective(cluster) >= FEWEST_CLUSTERS - 0.5:
        return
    alone = [n_effective(linked([term], len(cluster))) for term in random.terms]
    names = [repr(effects[0].component.name) for effects in random.effects[:-1]]
    cause = "the terms together link most of the records"
    if min(alone, default=np.inf) < FEWEST_CLUSTERS - 0.5:
        cause = f"component {names[np.argmin(alone)]} links most of the records"
    elif n_effective(linked(random.terms, len(cluster))) >= FEWEST_CLUSTERS - 0.5:
        cause = "the clusters that were read hold most of the records"
    remedy = "Transform a trait that is not normal"
    if random.spec.factors:
        remedy = f"Move a factor that crosses families to {option('adjust')}; or {remedy.lower()}"
    raise InputError(
        f"The sandwich needs {FEWEST_CLUSTERS} independent families or pedigrees, and {cause}: "
        f"they are as good as {counted(round(n_effective(cluster)), 'cluster')} of equal size. "
        f"{remedy}."
    )


def n_effective(cluster: Ints) -> float:
    """How many clusters of equal size would be as informative as those of some records."""
    return float(Clusters(cluster, len(cluster)).effective(np.ones(len(cluster))))


@dataclass(frozen=True, eq=False)
class SandwichErrors:
    """The sandwich's errors of some estimates.

    Estimates absorb a part of the clusters' scores, and all of it if they rest on one cluster. That
    part is restored as normal theory has it.

    Attributes:
        influence: Each cluster's, on (cluster, estimate).
        normal: The estimates' covariance by normal theory.
        absorbed: The part of `normal` that the influences are expected to lack.
    """

    influence: Floats
    normal: Floats
    absorbed: Floats

    @cached_property
    def covariance(self) -> Floats:
        """That of the estimates."""
        return self.influence.T @ self.influence + self.absorbed

    def of(self, rows: Floats) -> "SandwichErrors":
        """The errors of rows @ the estimates."""
        normal, absorbed = (rows @ matrix @ rows.T for matrix in (self.normal, self.absorbed))
        return SandwichErrors(self.influence @ rows.T, normal, absorbed)

    @property
    def df(self) -> Floats:
        """Satterthwaite's degrees of freedom of each variance.

        They are those that normal traits would give; or fewer, if the squared influences vary more.
        """
        squares = self.influence**2
        observed = divide(len(squares) * squares.var(axis=0), 2 * self.covariance.diagonal() ** 2)
        share = divide(self.absorbed.diagonal(), self.normal.diagonal())
        return np.asarray(1 / np.clip(np.maximum(observed, share * (1 - share)), 1e-9, 0.5))


def errors_of_theta(point: MixedLikelihood, cluster: Ints, normal: Floats) -> SandwichErrors:
    """The errors of the covariance parameters, whose covariance by normal theory is `normal`.

    Args:
        point: The likelihood at its maximum. Each of its rows is a record, or empty.
        cluster: That of each row.
    """
    columns = point.derivatives()
    weights = point.project(columns) @ normal / 2
    absorbed = _absorbed(columns.reshape(-1, len(normal)), weights, normal, cluster)
    return SandwichErrors(_scores(point, cluster) @ normal, normal, absorbed)


def errors_of_fixed(point: SparseLikelihood, cluster: Ints) -> SandwichErrors:
    """Those of the active fixed effects, column by column and then trait by trait."""
    from scipy.sparse import csr_array, kron

    active = point.model.active
    if (size := point.projected.size * active.sum()) > _MOST_NUMBERS:
        raise InputError(
            f"The sandwich of {active.sum():,} fixed effects needs {size:,} numbers, and the limit "
            f"is {_MOST_NUMBERS:,}. Use {option('covariance', 'normal')} for them."
        )
    contrasts = np.zeros((*active.shape, active.sum()))
    contrasts[active] = np.eye(active.sum())
    normal, p = point.contrast_covariance(contrasts), active.shape[1]
    design = csr_array(kron(point.model.fixed, diagonal(np.ones(p)), "csr"))[:, active.ravel()]
    adding = selector(cluster.repeat(p), cluster.max() + 1, point.projected.ravel())
    absorbed = _absorbed(design, point.contrast_weights(contrasts), normal, cluster)
    return SandwichErrors(adding.T @ design @ normal, normal, absorbed)


def _absorbed(columns: Floats | Sparse, weights: Floats, normal: Floats, cluster: Ints) -> Floats:
    """The sum over clusters of H' `normal` H, where H is a cluster's leverage.

    Args:
        columns: With a row for each value. `weights` are on (record, trait, estimate), and H is the
            cross product of a cluster's rows of the two.
    """
    # Clusters are taken in batches. With random signs, the products of two in a batch cancel.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], cluster.max() + 1)
    signed = (weights * signs[cluster, None, None]).reshape(-1, len(normal))
    total = np.zeros_like(normal)
    for rows in group_by_code((cluster % _N_BATCHES).repeat(weights.shape[1])):
        leverage = columns[rows].T @ signed[rows]
        total += leverage.T @ normal @ leverage
    return total


def _scores(point: MixedLikelihood, cluster: Ints) -> Floats:
    """Each cluster's part of y' P dV P y - tr(P dV), halved; on (cluster, parameter)."""
    (n, p), n_clusters = point.projected.shape, cluster.max() + 1
    probes = trace_probes(cluster, len(point.model.active), _MOST_PROBES)
    scores = np.zeros((len(point.theta) + 1, n_clusters))
    images = [(kernel.times(point.projected), kernel.times(probes)) for kernel in point.kernels]
    for trait in range(p):
        projected = point.project(probes[:, None, :] * np.eye(p)[trait, :, None])
        for kernel, (spread, image) in zip(point.kernels, images, strict=True):
            parts = point.projected * spread[:, trait, None]
            parts -= np.einsum("rtc,rc->rt", projected, image)
            parts = group_sums(parts, cluster, n_clusters) * kernel.units[:, trait] / 2
            for number, part in zip(kernel.numbers[:, trait], parts.T, strict=True):
                scores[number] += part
    # On the boundary the scores do not sum to zero.
    share = np.bincount(cluster)[:, None] / n
    return np.asarray(scores[:-1].T - share * scores[:-1].sum(axis=1))
