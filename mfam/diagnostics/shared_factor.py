"""A factor such as a nest or a cage, which relatives share and which the fit does not use."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from mfam._errors import option
from mfam._linalg import divide, group_sums
from mfam._typing import Floats, Ints
from mfam.diagnostics.animal_model import AnimalModel
from mfam.diagnostics.check import ResidualCheck, Suspect, Trial
from mfam.diagnostics.covariates import level_codes
from mfam.diagnostics.examination import Examination, worst_shift
from mfam.diagnostics.screening import FALSE_ALARMS, Residuals, standardised
from mfam.diagnostics.sexes import GROUPINGS
from mfam.families.pedigree_data import GENERATION
from mfam.mixed.spec import RESERVED
from mfam.pedigree.sparse import Sparse, diagonal, selector

#: The level of the screen. It can be lax, as a likelihood-ratio test follows.
_SCREEN = 5e-3
#: Relatives share a factor if Cohen's kappa between them is above this.
_SHARED = 0.05


class SharedFactor(ResidualCheck):
    """An unused factor whose effect passes for that of genes. A suspect's detail is its name."""

    name = "shared factor"
    all_clear = "No unused factor that relatives share is seen to move a heritability"
    defers_to = ("outliers", "selection", "covariates", "family size")

    def applies(self, exam: Examination) -> bool:
        return any(_unused(exam, role) for role in exam.kept)

    def screen(self, exam: Examination, block: Mapping[str, Residuals]) -> Iterator[Suspect]:
        for role, residuals in block.items():
            names = _unused(exam, role)
            for name in names:
                codes = level_codes(residuals.sample.covariates[name])
                if codes is None or codes.max() < 1:
                    continue
                sibship = exam.full_sibships(exam.kept[role])[residuals.sample.rows]
                p = _p_values(residuals, pd.factorize(sibship)[0], codes)
                for t in np.flatnonzero(p < _SCREEN / exam.n_tests / len(names)).tolist():
                    yield Suspect(-np.log(max(p[t], 1e-300)), residuals.traits[t], role, name)

    def distinct(self, suspect: Suspect) -> object:
        return suspect.trait, suspect.detail

    def is_plausible(self, exam: Examination, suspect: Suspect) -> bool:
        name, model = suspect.detail, exam.animal_model
        if model is None or name not in model.records.covariates:
            return True
        return exam.once(f"shared {name}", lambda: _is_shared(model, name))

    def remedy_if_ordinal(self, suspect: Suspect, usual: str) -> str:
        return f"Add {suspect.detail!r} to {option('adjust')}, if each level has many individuals"

    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        name, model = suspect.detail, exam.animal_model
        if model is None or name not in model.records.covariates:
            return None
        before, after = model.fit([suspect.trait]), model.fit([suspect.trait], [name])
        if before is None or after is None:
            return None
        p = special.chdtrc(1, max(2 * (after.loglik - before.loglik), 0)) / 2
        if p > 4 * FALSE_ALARMS / exam.n_tests:
            return Trial(0.0, False)
        remedy = f"Use {model.call(name)}"
        if isinstance(model.records.covariates[name], np.ndarray):
            remedy += "; or, if it is a measurement, adjust for it"
        return Trial.of(
            worst_shift(before.table, after.table, before.source),
            f"Relatives share {name!r}, which the fit does not use. In a mixed model, allowing "
            "for it",
            remedy,
        )


def _unused(exam: Examination, role: str) -> list[str]:
    """A role's covariates that are in no term, but for its sex, which has a check of its own."""
    used = {*exam.used_covariates(role), *RESERVED}
    used |= set() if exam.pedigree is None else {GENERATION}  # So has that, in a pedigree.
    names = exam.kept[role].covariates
    return [name for name in names if name not in used and name.casefold() not in GROUPINGS]


def _p_values(residuals: Residuals, sibship: Ints, codes: Ints) -> Floats:
    """For each trait, a test that people of one level are more alike than their sibships explain.

    It is the smaller of two score tests: within sibships, and between them. A factor that is merely
    the sibship gives neither anything to compare.
    """
    n_sibships = int(sibship.max()) + 1
    levels = selector(codes, int(codes.max()) + 1)
    table = selector(sibship, n_sibships).T @ levels
    sizes = np.bincount(sibship).astype(float)
    seen = group_sums(residuals.seen.astype(float), sibship, n_sibships)
    means = divide(group_sums(residuals.values, sibship, n_sibships), seen)
    shares = diagonal(1 / sizes) @ table

    within = (residuals.values - means[sibship]) * residuals.seen
    within *= np.sqrt(divide(np.full(1, len(sibship) - n_sibships * 1.0), (within**2).sum(axis=0)))
    gram = levels.T @ levels - table.T @ shares
    trace = gram.diagonal().sum()
    excess = ((levels.T @ within) ** 2).sum(axis=0) - trace
    p_within = _tail(excess, gram, trace**2 / max(len(sibship) - n_sibships, 1))

    between = standardised(means, seen > 0)
    with_itself = shares.multiply(shares) @ np.ones(shares.shape[1])
    excess = ((shares.T @ between) ** 2).sum(axis=0) - with_itself @ between**2
    return np.minimum(p_within, _tail(excess, shares.T @ shares, with_itself @ with_itself))


def _tail(excess: Floats, gram: Sparse, known: float) -> Floats:
    """Satterthwaite's p-value for a quadratic form that exceeds its mean by some amount.

    Args:
        known: The part of the sum of squares of `gram` that adds nothing to the form's variance.
    """
    squares = float(gram.multiply(gram).sum())
    if squares - known < 1e-6 * max(squares, 1):
        return np.ones(len(excess))
    df = gram.diagonal().sum() ** 2 / squares
    statistic = df + excess * np.sqrt(df / (squares - known))
    return np.asarray(special.chdtrc(df, np.maximum(statistic, 0)))


def _is_shared(model: AnimalModel, name: str) -> bool:
    """Whether close relatives are in one level more than by chance, and it is not just a family."""
    data, person = model.spec.pedigree_data, model.records.person_numbers
    codes = pd.factorize(model.records.covariates[name])[0]
    person, codes = person[codes >= 0], codes[codes >= 0]
    for family in (model.connected[person], data.pedigree.full_sibships()[person]):
        n_cells = len(np.unique(family * (codes.max() + 1) + codes))
        if n_cells == len(np.unique(family)) == codes.max() + 1:
            return False
    level = np.full(len(data.pedigree) + 1, -1)
    level[person] = codes
    chance, kappas = ((np.bincount(codes) / len(codes)) ** 2).sum(), list[float]()
    for parent in (data.pedigree.father, data.pedigree.mother):
        children = np.unique(person[parent[person] >= 0])
        # Each child is compared with its parent, and with all the other children of that parent.
        cells = pd.DataFrame({"parent": parent[children], "level": level[children]}).value_counts()
        alike, sibs = (n @ (n - 1) for n in (cells, cells.groupby("parent").sum()))
        known = children[level[parent[children]] >= 0]
        for agreeing, n in (
            (alike, sibs),
            ((level[known] == level[parent[known]]).sum(), len(known)),
        ):
            kappas += [(agreeing / n - chance) / (1 - chance)] if n else []
    return bool(model.spec.matrices) or max(kappas, default=0) > _SHARED
