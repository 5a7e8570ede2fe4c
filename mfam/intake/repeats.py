"""Several records of one person, made one."""

import numpy as np
import pandas as pd

from mfam._errors import counted
from mfam._notes import Report
from mfam._typing import Floats, Ints
from mfam.families.members import Covariate, Members
from mfam.families.reshaping import shared_code

REPEATS = ("raise", "mean")


def averaged(group: Members, person: Ints, report: Report) -> Members:
    """A row for each `person`, who are numbered from 0, with the mean of each observed value.

    A category on which a person's records disagree becomes missing.
    """
    first = np.unique(person, return_index=True)[1]

    def mean(column: Floats) -> Floats:
        seen = ~np.isnan(column)
        totals, counts = (np.bincount(person[seen], w, len(first)) for w in (column[seen], None))
        return np.asarray(totals / np.where(counts > 0, counts, np.nan))

    covariates: dict[str, Covariate] = {}
    for name, column in group.covariates.items():
        if not isinstance(column, pd.Categorical):
            covariates[name] = mean(column)
            continue
        codes = shared_code(person, column.codes.astype(np.intp), len(first))
        covariates[name] = pd.Categorical.from_codes(np.maximum(codes, -1), column.categories)
        if torn := int((codes == -2).sum()):
            report.add(
                f"The records of {counted(torn, 'person', 'people')} disagree on {name!r}, which "
                "is taken as missing for them. Adjust the traits for it before they are averaged.",
                serious=True,
            )
    values = np.array([mean(column) for column in group.values.T]).reshape(-1, len(first)).T
    own = None if group.person is None else group.person[first]
    return Members(group.family[first], group.traits, values, covariates, own)
