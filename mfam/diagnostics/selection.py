"""Parents who were chosen for a trait, so that the pedigree is no random sample."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mfam._linalg import divide, group_sums
from mfam._typing import Floats, Ints
from mfam.diagnostics.check import Check, Suspect, Trial
from mfam.diagnostics.examination import Examination, only, worst_shift
from mfam.diagnostics.screening import FALSE_ALARMS, Residuals, screen_in_blocks
from mfam.families.role_names import SEX_NAMES
from mfam.pedigree.generations import dated_generations
from mfam.pedigree.links import Pedigree

#: Parents who differ by fewer standard deviations keep nearly all of their variance.
_LEAST_DIFFERENCE = 0.25
#: Records are only for parents if no more than this part of their own generations is childless.
_FEW_CHILDLESS = 0.1
#: And those seem to be chosen if they have less than this part of the last generation's variance.
_NARROWER = 0.75
#: A mixed model is taken to have all the records if no more than this part of the parents lack one.
_FEW_UNSEEN = 0.1


class _Sign(NamedTuple):
    """A suspect's detail.

    Attributes:
        has_peers: Whether those who were not chosen have records.
        size: If so, how many standard deviations the parents lie above them. If not, the parents'
            variance over that of the last generation.
    """

    has_peers: bool
    size: float


class SelectedParents(Check):
    """Parents who differ from their childless peers; or who vary too little, and have no peers.

    Selection also moves the generations' means and variances apart. Adjusting for that takes out
    genetic variance, so the checks that would advise it defer to this one, even if it sees no
    harm. A mixed model allows for selection, if it has the records of those who were not chosen.
    """

    name = "selection"
    all_clear = "No choice of parents is seen to move a heritability"

    def applies(self, exam: Examination) -> bool:
        return exam.in_pedigree is not None or exam.has_parents

    def why_skipped(self, exam: Examination) -> str | None:
        if exam.in_pedigree is None:
            return "It takes a pedigree, to compare parents with their childless peers"
        pedigree, sampler = exam.in_pedigree
        if not pedigree.is_parent()[sampler.group.person_numbers].any():
            return "No parent has a record"
        return super().why_skipped(exam)

    def why_incomplete(self, exam: Examination) -> str | None:
        if not exam.allows_for_selection or exam.in_pedigree is None:
            return None
        pedigree, sampler = exam.in_pedigree
        parents = np.flatnonzero(pedigree.is_parent() & ~pedigree.is_founder())
        n_unseen = np.isin(parents, sampler.group.person_numbers, invert=True).sum()
        if n_unseen <= _FEW_UNSEEN * len(parents) or not _signs(exam, _Screen.against_peers):
            return None
        return (
            f"The parents seem to be selected, and {n_unseen:,} have no record. The model holds "
            "only if those were chosen on records that it has"
        )

    def explains(self, exam: Examination, suspects: Sequence[Suspect], failed: bool) -> set[str]:
        return {suspect.trait for suspect in suspects}

    def suspects(self, exam: Examination) -> Iterable[Suspect]:
        with_peers = [] if exam.allows_for_selection else _signs(exam, _Screen.against_peers)
        return [*with_peers, *_signs(exam, _Screen.without_peers)]

    def remedy_if_ordinal(self, suspect: Suspect, usual: str) -> str:
        return "mfam cannot correct an ordinal trait for that"

    def try_remedy(
        self, exam: Examination, suspect: Suspect, suspects: Sequence[Suspect]
    ) -> Trial | None:
        trait, (has_peers, size), model = suspect.trait, suspect.detail, exam.animal_model
        if not has_peers:
            # Nothing can be refitted: the records that would show the harm are not there.
            return Trial(
                1 - size,
                True,
                f"Until the last generation only parents have records of {trait!r}, and they have "
                f"{size:.0%} of its variance. If they were chosen for it, no estimate holds",
                "Add the records of those who were not chosen, and use a mixed model. If there was "
                "no selection, standardise the trait within each generation",
            )
        if model is None or (fit := model.fit([trait])) is None:
            return None
        before = exam.refit(only(exam.kept, trait))
        shift = worst_shift(before, fit.table, exam.source_of_refits)
        if len(before) and (shift is None or shift.harm <= 1):
            # Selection bends the correlations unequally, and their errors can cancel in the sum.
            additive = before.get("additive", before.is_parental / 2)
            implied = before[["se"]].assign(estimate=additive * fit.table.estimate.iloc[0])
            shift = worst_shift(before, implied[additive > 0], exam.source_of_refits) or shift
        return Trial.of(
            shift,
            f"The parents seem to be selected: in {trait!r} they are {abs(size):.1f} standard "
            f"deviations {'above' if size > 0 else 'below'} their childless peers. Allowing "
            "for that",
            f"Use {model.call()}, and keep the records of those who were not chosen",
        )


def is_selected(exam: Examination, trait: str) -> bool:
    """Whether parents clearly differ from their childless peers in a trait."""
    signs = [] if exam.in_pedigree is None else _signs(exam, _Screen.against_peers)
    return any(sign.trait == trait for sign in signs)


def _signs(
    exam: Examination, look: Callable[["_Screen", Residuals], Iterator[Suspect]]
) -> list[Suspect]:
    """The suspects of one of the two screens."""
    assert exam.in_pedigree is not None
    pedigree, sampler = exam.in_pedigree
    screen = _Screen(pedigree, sampler.group.person_numbers)

    def in_blocks() -> list[list[Suspect]]:
        return screen_in_blocks({"": sampler}, exam.n_tests, lambda b: list(look(screen, b[""])))

    return [suspect for block in exam.once(look, in_blocks) for suspect in block]


class _Screen:
    """The two signs of selection, among some individuals of a pedigree."""

    def __init__(self, pedigree: Pedigree, person: Ints) -> None:
        self._pedigree, self._person = pedigree, person
        self._is_parent, self._is_founder = (
            pedigree.is_parent()[person],
            pedigree.is_founder()[person],
        )

    @cached_property
    def _sibship(self) -> Ints:
        return self._pedigree.full_sibships()[self._person]

    @cached_property
    def _generation(self) -> Ints:
        return dated_generations(self._pedigree)[self._person]

    def against_peers(self, residuals: Residuals) -> Iterator[Suspect]:
        """Parents against their childless full sibs of one sex, and founders against founders."""
        rows, seen = residuals.sample.rows, residuals.seen.astype(float)
        peers = _of_one_sex(np.where(self._is_founder, -1, self._sibship)[rows], residuals)
        contrast = _within(self._is_parent[rows, None] * seen, seen, peers)
        squares = (contrast**2).sum(axis=0)
        difference = divide((contrast * residuals.values).sum(axis=0), squares)
        # Peers vary no more than everyone does, so the deviate errs on the small side.
        deviate = np.abs(difference) * np.sqrt(squares)
        clear = deviate > -special.ndtri(FALSE_ALARMS / 2 / residuals.n_tests)
        for t in np.flatnonzero(clear & (np.abs(difference) > _LEAST_DIFFERENCE)).tolist():
            yield Suspect(deviate[t], residuals.traits[t], "", _Sign(True, difference[t]))

    def without_peers(self, residuals: Residuals) -> Iterator[Suspect]:
        """The variance of parents against that of the last generation, if few others have records.

        Founders' parents are unknown, so it takes parents who were born in the pedigree.
        """
        rows, seen = residuals.sample.rows, residuals.seen.astype(float)
        is_parent, is_born = self._is_parent[rows], ~self._is_founder[rows]
        if not (is_parent & is_born).any():
            return
        generation = self._generation[rows]
        is_early = is_born & (generation <= generation[is_parent].max())
        is_alone = (is_early & ~is_parent) @ seen <= _FEW_CHILDLESS * (is_early @ seen)
        groups = np.array([is_parent & is_born, is_born & ~is_early])
        squares = (
            _within(residuals.values, seen, _of_one_sex(2 * generation + is_born, residuals)) ** 2
        )
        sizes = groups @ seen
        parents, last = divide(groups @ squares, sizes)
        ratio, spread = divide(parents, last), divide(2.0, sizes).sum(axis=0)
        deviate = divide(
            -np.log(np.maximum(ratio, 1e-9)), np.sqrt(spread * residuals.design_effect)
        )
        clear = is_alone & (sizes.min(axis=0) >= 20) & (ratio < _NARROWER)
        clear = clear & (deviate > -special.ndtri(FALSE_ALARMS / residuals.n_tests))
        for t in np.flatnonzero(clear).tolist():
            yield Suspect(deviate[t], residuals.traits[t], "", _Sign(False, ratio[t]))


def _of_one_sex(group: Ints, residuals: Residuals) -> Ints:
    """Some groups divided by sex, if that is known. Fewer males than females may be parents."""
    for name, column in residuals.sample.covariates.items():
        if name.casefold() in SEX_NAMES:
            sex, sexes = pd.factorize(column, use_na_sentinel=False)
            return np.asarray(group * len(sexes) + sex)
    return group


def _within(values: Floats, seen: Floats, group: Ints) -> Floats:
    """Values that are 0 where not `seen`, less their means in some groups."""
    codes, distinct = pd.factorize(group)
    sums, sizes = (group_sums(part, codes, len(distinct)) for part in (values, seen))
    return (values - divide(sums, sizes)[codes]) * seen
