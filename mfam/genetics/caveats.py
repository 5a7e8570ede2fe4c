"""What a heritability from correlations means, where that is not the usual thing."""

from collections.abc import Iterable

from mfam._errors import InputError, worded
from mfam._notes import Note, doubt
from mfam.genetics.sharing import BlockRelationship
from mfam.intake.people import RECORDS_KEPT
from mfam.pedigree.additive import mean_inbreeding
from mfam.relatives.estimator import HasKinship
from mfam.results.fit_data import FitData
from mfam.results.variance import (
    BROAD_SENSE,
    MEAN_OF_RECORDS,
    SUPPOSED_FULL_SIBS,
    UPPER_BOUND,
    Caveat,
)

#: A mean inbreeding coefficient above the first draws a warning, where coefficients of relationship
#: ignore it. Above the second, Pearson's r by relationship is refused.
_SOME_INBREEDING, _MUCH_INBREEDING = 0.02, 0.2


def caveats(fit: FitData, blocks: Iterable[BlockRelationship], model: str) -> list[Caveat]:
    """The ways in which a model's A is not the narrow-sense heritability of one record."""
    related = [block for block in blocks if block.coefficients.additive]
    shared, meanings = {block.coefficients for block in related}, []
    if model == "AE" and len(shared) == 1:
        additive, household, dominance = shared.pop()
        if additive == dominance == 1:
            meanings.append(BROAD_SENSE)
        elif household or dominance:
            meanings.append(UPPER_BOUND)
    if any(block.supposed for block in related):
        meanings.append(SUPPOSED_FULL_SIBS)
    if any(note.code in ("records_averaged", RECORDS_KEPT) for note in fit.notes):
        meanings.append(MEAN_OF_RECORDS)
    return meanings


def ignored_inbreeding(fit: FitData) -> list[Note]:
    """A warning if the people are inbred, and the fit cannot tell what its blocks then hold."""
    source, families = fit.source, fit.settings.families
    data = None if families is None else families.pedigree_data
    if data is None or (isinstance(source, HasKinship) and source.unbiased):
        return []
    inbreeding = mean_inbreeding(data.pedigree, data.people.person_numbers)
    if inbreeding < _SOME_INBREEDING:
        return []
    finding = (
        f"the individuals are inbred, with a mean coefficient of about {inbreeding:.2f}, so "
        "relatives share more than the usual coefficients of relationship say"
    )
    route = worded("mfam.mixed_model", "mfam heritability --method reml")
    moments = worded("estimate_relatives", "--method moments")
    remedy = f"Use {route}, or {moments} with its default weights"
    if fit.settings.by_relationship and inbreeding > _MUCH_INBREEDING:
        raise InputError(f"Pearson's r gives no heritability here: {finding}. {remedy}.")
    return [doubt("inbreeding_ignored", finding, remedy)]
