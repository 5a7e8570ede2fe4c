"""The facts that a pedigree fit states about its own limits."""

from collections.abc import Iterator

import numpy as np

from mfam._errors import counted, worded
from mfam._notes import Note, fact
from mfam._typing import Ints
from mfam.families.pedigree_data import count_pairs
from mfam.pedigree.kinds import UNKNOWN_SEXES
from mfam.relatives.kinship import FEWEST_PAIRS, Kinship
from mfam.relatives.subsets import PairwiseFits


def notes_on_pairs(kinship: Kinship) -> Iterator[Note]:
    """Notes on the pairs of relatives that are in no block, or may be in the wrong one."""
    few = [
        f"{kind.name} ({n_pairs:.0f})"
        for kind, n_pairs in kinship.pairs.items()
        if 0 < n_pairs < FEWEST_PAIRS and kind.sexes != UNKNOWN_SEXES
    ]
    if few:
        finding = f"Too few pairs for a block, which needs {FEWEST_PAIRS}: {', '.join(few)}."
        yield fact("few_pairs", finding)
    if n_unsexed := sum(n for kind, n in kinship.pairs.items() if kind.sexes == UNKNOWN_SEXES):
        pairs = counted(n_unsexed, "pair is", "pairs are")
        yield fact("unsexed_pairs", f"{pairs} in no subtype, as a sex is unknown.")
    n_avuncular, n_cousins = pairs_through_twins(kinship)
    if n_avuncular or n_cousins:
        yield fact(
            "pairs_through_twins",
            f"No block has the {counted(n_avuncular, 'avuncular pair')} and "
            f"{counted(n_cousins, 'cousin pair')} that identical twins link: genetically they are "
            "parent and child, and half-sibs.",
            "The mixed model uses them as such.",
        )
    n_doubtful, n_half_sibs = doubtful_half_sibs(kinship)
    if n_doubtful:
        yield fact(
            "doubtful_half_sibs",
            f"In {n_doubtful:,} of the {counted(n_half_sibs, 'half-sib pair')} the other parent is "
            "unknown, so they may be full sibs.",
        )


def pairs_through_twins(kinship: Kinship) -> tuple[int, int]:
    """How many measured pairs are a twin and a co-twin's child; and children of two co-twins."""
    pedigree, measured = kinship.forest.pedigree, kinship.forest.measured
    parents = np.concatenate([pedigree.father[measured], pedigree.mother[measured]])
    twins = np.flatnonzero(pedigree.twin >= 0)
    children = np.bincount(parents[parents >= 0], minlength=len(pedigree))[twins]
    group, is_measured = pedigree.twin[twins], measured[twins]
    n_avuncular = children @ (np.bincount(group, is_measured)[group] - is_measured)
    n_cousins = children @ (np.bincount(group, children)[group] - children) / 2
    return int(n_avuncular), int(n_cousins)


def doubtful_half_sibs(kinship: Kinship) -> tuple[int, float]:
    """How many half-sib pairs lack the other parent of one or both; and how many there are."""
    forest, pedigree, n_doubtful = kinship.forest, kinship.forest.pedigree, 0
    father, mother, twin = (
        links[forest.measured] for links in (pedigree.father, pedigree.mother, pedigree.twin)
    )

    def pairs(group: Ints) -> int:
        return count_pairs(np.bincount(group[group >= 0]))

    for shared, other in ((father, mother), (mother, father)):
        n_doubtful += (
            pairs(shared) - pairs(shared[other >= 0]) - pairs(twin[(shared >= 0) & (other < 0)])
        )
    return n_doubtful, sum(
        n for kind, n in kinship.pairs.items() if kind.relationship == "half_sib"
    )


def notes_on_monte_carlo(kinship: Kinship, subsets: PairwiseFits) -> Iterator[Note]:
    """Notes on the Monte Carlo error that Hutchinson's trace estimator has left in a fit."""
    in_se = max(traces.monte_carlo_error for traces in subsets.traces.values())
    in_estimates = max(forms.monte_carlo_error for forms in subsets.traces)
    changes = []
    if in_estimates:
        changes.append(f"an estimate by about {in_estimates:.2f} of its standard error")
    if in_se:
        changes.append(f"a standard error by about {max(in_se, 0.001):.1%}")
    if changes:
        yield fact(
            "monte_carlo_error",
            f"Part of the calculation uses random numbers. Another {worded('rng=', '--seed')} "
            f"would move {', and '.join(changes)}.",
        )
    pieces = [*kinship.pieces, *subsets.fits[0][0].kinship.pieces]
    if not all(piece.exact_inbreeding for piece in pieces):
        yield fact(
            "estimated_inbreeding",
            "The pedigree is so large that inbreeding is estimated, to about 0.06 in one "
            "individual.",
        )
