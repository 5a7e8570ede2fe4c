"""A scheme's efficiency against the likelihood, on the families in hand."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mfam._linalg import divide
from mfam._typing import Floats
from mfam.estimators.base import Estimator
from mfam.estimators.blocks import Blocks
from mfam.estimators.likelihood.estimator import Likelihood
from mfam.estimators.moments import Moments
from mfam.inference.entries import Entries
from mfam.inference.information import own_traits_variance
from mfam.inference.plugin import Local, Lookup
from mfam.inference.theory import NormalTheory, positive_variance


@dataclass(frozen=True, eq=False)
class Yardstick:
    """One set of parameter values for all schemes, and the likelihood's variance there."""

    entries: Entries
    lookup: Lookup
    best: Floats

    @classmethod
    def of(cls, ml: Estimator | None, default: Blocks, entries: Entries) -> "Yardstick":
        """At the likelihood's estimates; without one, at the default schemes'."""
        if isinstance(ml, Likelihood):
            best = ml.objective.batches[0].strata.variance(ml.fitted, entries)
            return cls(entries, ml.fitted.lookup, best)
        variance = partial(own_traits_variance, *default.study.size_table, entries)
        best, _ = positive_variance(variance, Local.among(entries.slots, default.lookup))
        return cls(entries, default.lookup, best)

    def efficiency(self, source: Estimator) -> Floats:
        """The likelihood's large-sample variance over that of an estimator."""
        if not isinstance(source, Moments):
            return np.ones(len(self.entries))
        limit = source.blocks.ratio(self.entries).nearly_diagonal
        variance, _ = NormalTheory(source.blocks.ratio, self.lookup, limit).variance(self.entries)
        return divide(self.best, variance)
