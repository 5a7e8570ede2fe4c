"""The proportions and correlations of a mixed model that a user names, and their equality."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mfam._errors import InputError, choose
from mfam._typing import Floats, Ints
from mfam.inference.parameters import Correlations
from mfam.inference.wald import Outcome, wald
from mfam.mixed.estimator import MixedEstimator


class NamedEntry(NamedTuple):
    """A component's proportion of one trait's variance, or its correlation of two traits.

    Attributes:
        places: Those of its component and of its two traits, as a column.
    """

    name: str
    places: Ints
    is_correlation: bool

    @classmethod
    def of(cls, fit: MixedEstimator, entry: str | Sequence[str]) -> "NamedEntry":
        """The entry (component, trait) or (component, trait, trait); or a component."""
        random, traits = fit.random, fit.random.groups.labels
        parts = list(entry) if isinstance(entry, list | tuple) else [entry]
        parts += traits if len(parts) == 1 == len(traits) else ()
        if len(parts) not in (2, 3):
            raise InputError(f"Name a component and one or two traits, as in {('A', traits[0])}.")
        component = random.names.index(choose("component", parts[0], random.names))
        first, second = (traits.index(choose("trait", parts[k], traits)) for k in (1, -1))
        is_correlation = first != second or (
            len(parts) == 3 and len({*random.between[component]}) > 1
        )
        if fit.blank[component, first, second]:
            raise InputError("The data do not determine that covariance.")
        if is_correlation and not fit.free[random.numbers[component, first, second]]:
            raise InputError("That covariance is held at zero.")
        name = f"{parts[0]} {'~'.join(map(str, parts[1 : 2 + is_correlation]))}"
        return cls(name, np.array([[component], [first], [second]]), is_correlation)

    def __str__(self) -> str:
        return self.name

    def forms(self, fit: MixedEstimator) -> Floats:
        """The entry as a ratio of linear forms in theta."""
        random = fit.random
        forms = random.correlation_forms if self.is_correlation else random.proportion_forms
        return forms(*self.places)


def equality_test(fit: MixedEstimator, entries: Sequence[NamedEntry]) -> Outcome:
    """The Wald test that some entries are equal."""
    if len(entries) < 2:
        raise InputError("equal= takes a list of two or more entries, such as ('A', 'height').")
    forms = np.concatenate([entry.forms(fit) for entry in entries], axis=1)
    if not (forms[1:] @ fit.theta > 0).all():
        raise InputError("A component's variance is zero there, so it has no correlation.")
    ratios = Correlations(forms, fit.theta)
    differences, rows = np.diff(ratios.value), np.diff(ratios.jacobian, axis=0)
    if fit.spec.sandwich:
        errors = fit.robust.of(rows)
        return wald(differences, errors.covariance, errors.df.min(), empirical=True)
    statistic, df, _ = wald(differences, rows @ fit.covariance @ rows.T, 1, empirical=False)
    return Outcome(statistic, df, float(special.chdtrc(df, statistic)))
