"""What a pedigree fit must say of its own limits."""

from collections.abc import Iterator

import numpy as np

from mfam._errors import counted
from mfam._typing import Ints, Pair
from mfam.estimators.relatives.kinship import FEWEST_PAIRS, Kinship
from mfam.estimators.relatives.subsets import Subsets
from mfam.families.lineage import count_pairs
from mfam.pedigree.kinds import UNKNOWN


def obstacles(kinship: Kinship, subsets: Subsets, sandwich: bool) -> dict[Pair, tuple[str, bool]]:
    """Why some relationships have no block, and whether that calls for a warning."""
    found, fits = {}, [ratios for ratios, _ in subsets.fits]
    for kind, pairs in kinship.pairs.items():
        kernel, reason = kinship.basis.place.get(kind), None
        if kernel is None or not any(ratios.enough[kernel] for ratios in fits):
            pairs = pairs if kernel is None else max(r.tally.pairs[kernel] for r in fits)
            reason = (
                f"it has {counted(pairs, 'measured pair')}, and {FEWEST_PAIRS} are needed.",
                False,
            )
        elif not any(ratios.kept[kernel] for ratios in fits):
            text = (
                "it is confounded with the mean, the covariates or closer relationships, as when "
                "all share one sire or the sire is adjusted for. The other correlations are "
                "then net of it."
            )
            reason = text, True
        elif sandwich and (n := max(ratios.counts(kernel)[0] for ratios in fits)) < 3:
            text = (
                f"its pairs are in {counted(n, 'separate pedigree')}, and sandwich errors need at "
                "least 3. Use covariance='normal'."
            )
            reason = text, True
        if reason:
            found[kind.ends] = f"Cannot estimate {kind.name!r}: {reason[0]}", reason[1]
    return found


def on_pairs(kinship: Kinship) -> Iterator[str]:
    """Sentences on the pairs that are in no block, or may be in the wrong one."""
    few = [
        f"{kind.name} ({pairs:.0f})"
        for kind, pairs in kinship.pairs.items()
        if 0 < pairs < FEWEST_PAIRS and kind.sexes != UNKNOWN
    ]
    if few:
        yield f"Too few pairs for a block, which needs {FEWEST_PAIRS}: {', '.join(few)}."
    if unsexed := sum(pairs for kind, pairs in kinship.pairs.items() if kind.sexes == UNKNOWN):
        yield f"{counted(unsexed, 'pair is', 'pairs are')} in no subtype, as a sex is unknown."
    doubtful, halves = doubtful_half_sibs(kinship)
    if doubtful:
        yield (
            f"In {doubtful:,} of the {counted(halves, 'half-sib pair')} the other parent is "
            "unknown, so they may be full sibs."
        )


def doubtful_half_sibs(kinship: Kinship) -> tuple[int, float]:
    """The pairs of half-sibs in which one or both lack the other parent; and all the pairs."""
    forest, pedigree, found = kinship.forest, kinship.forest.pedigree, 0
    father, mother, twin = (
        own[forest.measured] for own in (pedigree.father, pedigree.mother, pedigree.twin)
    )

    def pairs(group: Ints) -> int:
        return count_pairs(np.bincount(group[group >= 0]))

    for shared, other in ((father, mother), (mother, father)):
        found += (
            pairs(shared) - pairs(shared[other >= 0]) - pairs(twin[(shared >= 0) & (other < 0)])
        )
    return found, sum(n for kind, n in kinship.pairs.items() if kind.relationship == "half_sib")


def on_probes(kinship: Kinship, subsets: Subsets) -> Iterator[str]:
    """Sentences on the noise that random probes have left."""
    errors = max(coupling.disturbance for coupling in subsets.couplings.values())
    estimates = max(ratios.disturbance for ratios in subsets.couplings)
    moves = [f"an estimate by about {estimates:.2f} of its standard error"] if estimates else []
    moves += [f"a standard error by about {max(errors, 0.001):.1%}"] if errors else []
    if moves:
        yield f"Traces come from random probes. Another rng= would move {', and '.join(moves)}."
    if not all(piece.exact_inbreeding for piece in kinship.pieces):
        yield "The pedigree is so large that inbreeding is estimated, to about 0.06 in one person."
