"""Two likelihood fits to the same nuclear families, as the likelihood-ratio test compares them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfam._errors import InputError
from mfam._linalg import group_sums
from mfam._notes import doubt
from mfam._typing import Floats
from mfam.inference.nested import Candidate, Comparison, Restriction, different_data, matched
from mfam.likelihood.estimator import LikelihoodEstimator
from mfam.reduction.covariates import Design
from mfam.reduction.study import ReducedStudy

NOT_ROBUST = doubt(
    "not_robust", "This test assumes normal, independent families; the sandwich plays no part."
)


def compare(null: LikelihoodEstimator, full: LikelihoodEstimator) -> Comparison:
    """Two fits side by side. Those of different data are refused."""
    if not null.study.same_people(full.study):
        raise different_data()
    if null.model.allow_negative != full.model.allow_negative:
        raise InputError("The two fits must agree on allow_negative=.")
    by_slot = zip(*_common_columns(null, full), strict=True)
    first, second = map(candidate, (null, full), by_slot)
    return Comparison(first, second, _restriction(null, full))


def candidate(fit: LikelihoodEstimator, columns: tuple[Floats, ...]) -> Candidate:
    """A fit, given the intercept and covariates of each of its slots."""
    from scipy.linalg import block_diag
    from scipy.sparse import csr_array

    blocks = [part * scale for part, scale in zip(columns, fit.scale, strict=True)]
    design, loglik = block_diag(*blocks) @ fit.objective.means.basis, fit.solution.loglik
    if fit.model.reml:
        # The fit's own restricted likelihood takes the design in the data's units.
        loglik += np.linalg.slogdet(design.T @ design)[1] / 2 + fit.objective.means.log_scale
    return Candidate(loglik, fit.solution.n_parameters, fit.model.reml, csr_array(design))


def _common_columns(*fits: LikelihoodEstimator) -> Iterator[list[Floats]]:
    """For each slot, both fits' intercepts and covariates, on a few rows that they share."""
    first, second = (fit.study for fit in fits)
    on_dask = any(fit.settings.families and not fit.settings.families.in_memory for fit in fits)
    for role, traits in first.traits.items():
        designs = first.design(role), second.design(role)
        if on_dask:
            yield from [_by_moments(*designs)] * len(traits)
            continue
        values = [study.members[role].values for study in (first, second)]
        columns = [np.column_stack([np.ones(len(values[0])), design.columns]) for design in designs]
        seen = ~np.isnan(values[0])
        if not np.array_equal(values[0], values[1], equal_nan=True):
            rows = matched(_hashes(first, role), _hashes(second, role))
            columns = [group_sums(c, r, r.max() + 1) for c, r in zip(columns, rows, strict=True)]
            seen = seen[np.unique(rows[0], return_index=True)[1]]
        both = np.hstack(columns)
        roots = [np.linalg.qr(both[has], "r") for has in (seen.T if not seen.all() else seen.T[:1])]
        for reduced in roots * (len(traits) // len(roots)):
            yield np.split(reduced, [columns[0].shape[1]], axis=1)


def _hashes(study: ReducedStudy, role: str) -> NDArray[Any]:
    """A hash of each individual's values, with those of its family's other members."""

    def own(role: str) -> NDArray[Any]:
        values = pd.DataFrame(study.members[role].values)
        return pd.util.hash_pandas_object(values.fillna(np.inf), index=False).to_numpy()

    family = np.zeros(len(study), dtype=np.uint64)
    for other, group in study.members.items():
        np.add.at(family, group.family, own(other))
    return own(role) + pd.util.hash_array(family)[study.members[role].family]


def _by_moments(first: Design, second: Design) -> list[Floats]:
    """Columns for covariates on Dask, where two are the same if their means and variances are."""
    moments = np.vstack(
        [[np.inf, np.inf], *(np.column_stack([d.centre, d.scale]) for d in (first, second))]
    )
    names = np.array(["", *first.names, *second.names], dtype=object)
    same = np.isclose(moments[:, None], moments, rtol=1e-9, atol=0).all(axis=2) & (
        names[:, None] == names
    )
    columns, n = np.eye(len(same))[:, same.argmax(axis=0)], len(first.names) + 1
    return [columns[:, :n], np.column_stack([columns[:, 0], columns[:, n:]])]


def _restriction(null: LikelihoodEstimator, full: LikelihoodEstimator) -> Restriction | None:
    """How one fit's constraints go beyond another's; None, if it lacks some of them."""
    gap, jacobian = null.constraints_for(full.model.restrictions).at(null.point.theta)
    if np.abs(np.append(gap, jacobian @ null.free)).max(initial=0) > 1e-6:
        return None
    # The smaller fit holds part of C at zero. The entries count that the fuller one moves.
    emptied = null.constraints.empty_slots & ~full.constraints.empty_slots
    numbers = full.layout.numbers[0][np.ix_(emptied, emptied)]
    moves = np.linalg.matrix_rank(full.estimable[np.unique(numbers)], 1e-6) if emptied.any() else 0
    free = np.abs(full.estimable[numbers]).max(axis=-1, initial=0) > 1e-6
    while np.triu(free).sum() > moves:  # Roles that are tied to each other count once.
        free = free[:-1, :-1]
    notes = []
    if null.solution.on_boundary or (full.solution.on_boundary and not emptied.any()):
        notes.append(
            doubt("on_boundary", "A fit is on the boundary, so the p-value is only a guide.")
        )
    if "sandwich" in (null.settings.covariance, full.settings.covariance):
        notes.append(NOT_ROBUST)
    return Restriction(_hypothesis(null, full), [free] if free.any() else [], notes)


def _hypothesis(null: LikelihoodEstimator, full: LikelihoodEstimator) -> list[str]:
    """What the smaller fit leaves out, in words."""
    words = [
        f"{name}: {text}"
        for name, text in null.settings.details.items()
        if full.settings.details.get(name) != text and name != "adjust"
    ]
    kept, columns = null.solution.covariates, full.solution.covariates
    dropped = {name for role, names in columns.items() for name in names if name not in kept[role]}
    if sum(map(len, columns.values())) > sum(map(len, kept.values())):
        words.append(f"no effect of {', '.join(sorted(dropped))}")
    return words
