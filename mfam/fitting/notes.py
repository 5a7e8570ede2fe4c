"""What every fit of nuclear families says about its data, before anything is estimated."""

import numpy as np

from mfam._errors import counted, option, worded
from mfam._notes import Note, announce, doubt
from mfam.diagnostics.animal_model import mixed_model_call
from mfam.families.family_data import FamilyData
from mfam.inference.sandwich import ENOUGH_CLUSTERS, Clusters
from mfam.reduction.study import ReducedStudy

#: A factor uses up the families if it has at least so many levels, and so many to each family.
_MANY_LEVELS, _LEVELS_PER_FAMILY = 10, 0.75


def opening_notes(families: FamilyData, study: ReducedStudy, covariance: str) -> list[Note]:
    """The notes of the data and their preparation, and a warning if families are related."""
    dependence = [] if covariance == "sandwich" else _dependence(families)
    return [*families.notes, *study.notes, *announce(dependence)]


def _dependence(families: FamilyData) -> list[Note]:
    cluster = families.cluster
    n_clusters = len(families) if cluster is None else int(cluster.max()) + 1
    if n_clusters == len(families):
        return []
    cause = f"the {len(families):,} families form {counted(n_clusters, 'cluster')}"
    if families.overlap:
        stand = counted(families.overlap, "individual stands", "individuals stand")
        cause = f"{stand} in more than one family"
    routes = []
    if Clusters(cluster, len(families)).effective(np.ones(len(families))) >= ENOUGH_CLUSTERS:
        routes.append(option("covariance", "sandwich"))
    if families.pedigree_data is not None:
        routes.append(worded("mfam.estimate_relatives", "mfam relatives"))
    remedy = f"Use {' or '.join(routes)} to allow for that."
    if not routes:
        remedy = "The clusters are too few to allow for that; adjusting for them may do."
    finding = f"The standard errors assume independent families, but {cause}."
    return [doubt("related_families", finding, remedy)]


def notes_on_levels(study: ReducedStudy) -> list[Note]:
    """A warning if a factor's levels leave a regression between families next to nothing."""
    for role, terms in study.covariates.items():
        if not terms:
            continue
        (sizes, count), columns = study.size_table, study.design(role).names
        n_families = int(count @ (sizes[role] > 0))
        for term in terms:
            n_levels = 1 + sum(name.startswith(f"{term}[") for name in columns)
            if n_levels >= max(_MANY_LEVELS, _LEVELS_PER_FAMILY * n_families):
                finding = (
                    f"The {n_levels:,} levels of {term!r} use up the {n_families:,} families of "
                    f"role {role!r}, and leave little from which to tell how families differ."
                )
                call = mixed_model_call([term], [other for other in terms if other != term])
                return list(announce([doubt("levels_use_up_families", finding, f"Use {call}.")]))
    return []


def describe_adjustment(study: ReducedStudy) -> dict[str, str]:
    """The terms that each role is adjusted for, as a result's attribute."""
    adjusted = {role: ", ".join(names) for role, names in study.covariates.items() if names}
    if not adjusted:
        return {}
    if len(adjusted) == len(study.covariates) and len(set(adjusted.values())) == 1:
        return {"adjust": adjusted.popitem()[1]}
    return {"adjust": "; ".join(f"{role}: {names}" for role, names in adjusted.items())}
