"""Genetic summaries of a fit, with standard errors from its joint covariance.

`heritability` and `genetic_correlation` use one relationship. They suppose that genes act
additively, that mating is random, and that relatives share no environment. Full sibs and twins also
share dominance and a household, so from them a heritability is an upper bound.
`variance_components` uses several relationships together, and can tell those causes apart.

Given components or a mixed model, the first two read them off A, and `table` lays them out for a
paper.

Nothing is clipped. A value that is undefined, out of range or unreliable has `flagged` set, with
a warning that says why.
"""

from mfam.genetics.components import variance_components
from mfam.genetics.one_relationship import genetic_correlation, heritability
from mfam.genetics.rao import rao_intraclass
from mfam.genetics.summaries import table

__all__ = ["genetic_correlation", "heritability", "rao_intraclass", "table", "variance_components"]


def __dir__() -> list[str]:
    return __all__
