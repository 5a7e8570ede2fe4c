"""A genetic model of twins or nuclear families, against the saturated one of the same families.

The saturated model of `maximum_likelihood` gives each role its own means and slopes, and each two
roles their own covariances. A mixed model lies within it if it makes no finer distinctions.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mfam._errors import InputError, worded
from mfam._linalg import group_sums
from mfam._notes import fact
from mfam._typing import Floats, Ints
from mfam.families.family_data import FamilyData
from mfam.inference.nested import (
    IN_SPAN,
    Candidate,
    Comparison,
    Restriction,
    different_data,
    matched,
)
from mfam.likelihood.estimator import LikelihoodEstimator
from mfam.likelihood.nested import NOT_ROBUST, candidate
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.roles import numbers_by_role


def compare(genetic: MixedEstimator, saturated: LikelihoodEstimator) -> Comparison:
    """The two fits side by side. Those of different data are refused."""
    from scipy.sparse import csr_array

    if genetic.spec.reml or saturated.model.reml:
        raise InputError(
            "A mixed model and a fit from maximum_likelihood have different means, so their "
            f"restricted likelihoods do not compare. Use {worded('reml=False', '--method ml')}."
        )
    families = saturated.settings.families
    assert families is not None
    families.require_people("A comparison with a mixed model")
    if genetic.model.n_observations != sum(
        np.isfinite(group.values).sum() for group in saturated.study.members.values()
    ):
        raise InputError(f"{different_data()} With gaps, give maximum_likelihood missing='use'.")
    role, family = _places(genetic, families)
    of_saturated, of_genetic = zip(*_common_columns(genetic, saturated, families), strict=True)
    design = csr_array(np.vstack(of_genetic))
    restrictions = replace(saturated.model.restrictions, equal_means=())
    is_within = not restrictions.describe() and _goes_by_roles(genetic, role, family)
    return Comparison(
        Candidate(genetic.loglik, genetic.n_parameters, False, design),
        candidate(saturated, of_saturated),
        _restriction(genetic, saturated) if is_within else None,
    )


def _places(genetic: MixedEstimator, families: FamilyData) -> tuple[Ints, Ints]:
    """The role and the family of each of a mixed model's records."""
    n = len(genetic.spec.pedigree_data.pedigree)
    role, family = np.full((2, n), -1)
    for place, (name, people) in enumerate(numbers_by_role(families).items()):
        if people.max() >= n:
            raise different_data()
        role[people], family[people] = place, families.members[name].family
    person = genetic.records.person_numbers
    if (role[person] < 0).any():
        raise different_data()
    return role[person], family[person]


def _common_columns(
    genetic: MixedEstimator, saturated: LikelihoodEstimator, families: FamilyData
) -> Iterator[tuple[Floats, Floats]]:
    """For each trait of each role, both fits' fixed effects, on a few rows that they share."""
    records, study, fixed = genetic.records, saturated.study, genetic.fixed
    role, family = _places(genetic, families)
    _, of_trait = np.nonzero(fixed.active)
    every = fixed.design[:, np.nonzero(fixed.active)[0]]
    for name, group in study.members.items():
        columns = np.column_stack([np.ones(len(group)), study.design(name).columns])
        for trait, values in zip(group.traits, group.values.T, strict=True):
            if trait not in records.traits:
                raise different_data()
            t, seen = records.traits.index(trait), ~np.isnan(values)
            own = np.flatnonzero(
                (role == families.roles.index(name)) & ~np.isnan(records.values[:, t])
            )
            rows = matched(
                _hashes(values[seen], study.ids[group.family[seen]]),
                _hashes(records.values[own, t], families.ids[family[own]]),
            )
            parts = columns[seen], every[own].toarray() * (of_trait == t)
            both = [group_sums(part, r, r.max() + 1) for part, r in zip(parts, rows, strict=True)]
            first, second = np.split(np.linalg.qr(np.hstack(both), "r"), [columns.shape[1]], axis=1)
            yield first, second


def _hashes(values: Floats, family: "pd.Index[Any]") -> NDArray[Any]:
    return pd.util.hash_array(values) + 3 * pd.util.hash_array(family.to_numpy())


def _goes_by_roles(genetic: MixedEstimator, role: Ints, family: Ints) -> bool:
    """Whether each kernel links only those of one family, and by their two roles alone."""
    probe = np.random.default_rng(0).standard_normal(len(role))
    is_role = role[:, None] == np.unique(role)
    sums = group_sums(is_role * probe[:, None], family, family.max() + 1)[family]
    images = np.column_stack([kernel.times(probe) for kernel in genetic.model.kernels])
    allowed = np.column_stack([probe, sums])
    for rows in is_role.T:
        left = images[rows] - allowed[rows] @ np.linalg.lstsq(allowed[rows], images[rows], None)[0]
        if np.linalg.norm(left) > IN_SPAN * np.linalg.norm(images):
            return False
    return True


def _restriction(genetic: MixedEstimator, saturated: LikelihoodEstimator) -> Restriction:
    notes = []
    if genetic.singular or saturated.solution.on_boundary:
        notes.append(
            fact("on_boundary", "A fit is on the boundary, so the p-value is approximate.")
        )
    if genetic.spec.sandwich or saturated.settings.sandwich:
        notes.append(NOT_ROBUST)
    return Restriction([f"the model {' + '.join(genetic.random.names)} holds"], [], notes)
