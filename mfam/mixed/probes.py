"""Columns z whose sum of z' M z estimates the trace of a matrix M among the records.

This is Hutchinson's estimator with each record in one column alone. Two records in one column add
an error only if M links them, so relatives go to different columns as far as those last.
"""

import numpy as np

from mfam._typing import Floats, Ints
from mfam.pedigree.sparse import selector


def trace_probes(cluster: Ints, n_fixed: int, most: int) -> Floats:
    """At `most` so many columns of random signs, on (record, probe).

    Args:
        cluster: A number for each record, which it shares with all that are not independent of it.
        n_fixed: The number of fixed effects, which link all the records a little.
    """
    n = len(cluster)
    n_probes = int(min(np.bincount(cluster).max() * (1 + 500 * n_fixed / n), most, n))
    place = np.empty(n, dtype=np.intp)
    place[np.argsort(cluster, kind="stable")] = np.arange(n)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], n)
    return np.asarray(selector(place % n_probes, n_probes, signs).toarray())
