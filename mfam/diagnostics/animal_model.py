"""The mixed model as a remedy: a check fits it to see what it would change, and names its call."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mfam._errors import InputError, listing, option, worded
from mfam._typing import Floats, Ints
from mfam.families.members import Members, has_value
from mfam.families.pedigree_data import PedigreeData
from mfam.inference import delta
from mfam.inference.parameters import Correlations
from mfam.mixed.estimator import MixedEstimator
from mfam.mixed.records import TraitTerms, usable
from mfam.mixed.spec import MixedSpec

#: A larger study is tried on so many records, which show any harm that matters.
_MOST_RECORDS = 8000
#: What a warning says of figures that differ from the user's for want of the other traits.
ALONE = "in a fit to that trait alone"


def mixed_model_call(random: Sequence[str] = (), adjust: Sequence[str] = ()) -> str:
    """The call of `mixed_model` with some terms, as a remedy names it."""
    terms = {"random": random, "adjust": adjust}
    given = [option(name, list(names)) for name, names in terms.items() if names]
    call = f"mfam.mixed_model with {' and '.join(given)}" if given else "mfam.mixed_model"
    return worded(call, " ".join(["mfam heritability --method reml", *given]))


def heritability_name(trait: str) -> str:
    """What a warning calls a trait's heritability."""
    return f"the heritability of {trait!r}"


def proportions(
    fit: MixedEstimator,
    components: Sequence[str],
    trait: str | None = None,
    covariance: Floats | None = None,
    theta: Floats | None = None,
    pooled: bool = False,
) -> pd.DataFrame:
    """The `estimate` and `se` of some components' proportions of each variance and covariance.

    Args:
        trait: The one trait whose variances are wanted, if not all are.
        covariance: That of theta, if it is not to be the fit's own.
        theta: Likewise.
        pooled: Whether to give each variance's mean over the groups of `by` and `residual_by`.
    """
    random, labels = fit.random, fit.random.groups.labels
    wanted = np.triu(fit.free[random.numbers]) & np.isin(random.names, components)[:, None, None]
    if trait is not None:
        wanted &= np.diag(random.groups.trait == fit.records.traits.index(trait))
    if pooled:
        wanted &= np.eye(len(labels), dtype=bool)
        labels = [fit.records.traits[t] for t in random.groups.trait]
    component, first, second = np.nonzero(wanted)
    forms = random.proportion_forms(component, first, second)
    shares = Correlations(forms, fit.theta if theta is None else theta)

    def name(component: str, a: str, b: str) -> str:
        if component != "A":
            return f"the proportion {component!r} of {a!r}" + f" and {b!r}" * (a != b)
        return heritability_name(a) if a == b else f"the coheritability of {a!r} and {b!r}"

    names = [name(random.names[c], labels[a], labels[b]) for c, a, b in np.argwhere(wanted)]
    row, distinct = pd.factorize(np.array(names, dtype=object))
    sizes = np.bincount(random.groups.of_record)[random.groups.group[first]]
    means = (row == np.arange(len(distinct))[:, None]) * sizes / np.bincount(row, sizes)[row]
    covariance = fit.covariance if covariance is None else covariance
    se = np.sqrt(np.maximum(delta.variances(means @ shares.jacobian, covariance), 0))
    return pd.DataFrame({"estimate": means @ shares.value, "se": se}, distinct)


@dataclass(frozen=True, eq=False)
class AnimalModel:
    """The mixed model of a study, ready to be fitted to a few of its traits.

    Attributes:
        records: Everyone's records, with their gaps.
        adjust: The terms that the user would name, which leave out the roles' means. None, if the
            user has fitted this very model.
    """

    spec: MixedSpec
    records: Members
    terms: TraitTerms
    adjust: tuple[str, ...] | None

    @classmethod
    def of(cls, data: PedigreeData, records: Members, adjust: tuple[str, ...]) -> "AnimalModel":
        """The model with additive genes alone, in which every trait has the same terms."""
        return cls(MixedSpec(data), records, dict.fromkeys(records.traits, adjust), adjust)

    def call(self, *more: str) -> str:
        """The call that fits it, with some more random factors."""
        random = [*self.spec.factors, *more]
        if self.adjust is not None:
            return mixed_model_call(random, self.adjust)
        same = worded("mixed_model call", "command")
        if any(self.spec.factors.values()):
            return f"the same {same} with {listing(more)} added to {option('random')}"
        return f"the same {same} with {option('random', random)}"

    @cached_property
    def connected(self) -> Ints:
        """A code for the connected pedigree of each person in the pedigree."""
        return self.spec.pedigree_data.pedigree.connected("weak")

    def fit(
        self, traits: Sequence[str], random: Sequence[str] = (), complete: bool = False
    ) -> "AnimalFit | None":
        """The fit to some traits, with more random factors. None, if it cannot be made.

        Args:
            complete: Whether to use only the records that have all of those traits.
        """
        if not set(traits) <= set(self.records.traits):
            return None
        records = self.records.with_traits(list(traits))
        rows = np.flatnonzero(has_value(records.values))
        n_records = len(rows)
        if n_records > _MOST_RECORDS:
            person = records.person_numbers[rows]
            rows = rows[np.lexsort([person, self.connected[person]])[:_MOST_RECORDS]]
        fraction = len(rows) / max(n_records, 1)
        if complete:
            rows = rows[~np.isnan(records.values[rows]).any(axis=1)]
        terms = {trait: self.terms[trait] for trait in traits}
        spec = replace(self.spec, factors={**self.spec.factors, **dict.fromkeys(random)})
        try:
            fit = MixedEstimator(spec, usable(records.take(rows), terms, []), terms)
        except InputError:
            return None
        table = proportions(fit, ["A"])
        source = ALONE if self.adjust is None and len(traits) < len(self.records.traits) else ""
        if fraction < 1:
            source = f"in a fit to {_MOST_RECORDS:,} of that trait's records"
        return AnimalFit(table.assign(se=table.se * fraction**0.5), fit.loglik, source)


@dataclass(frozen=True, eq=False)
class AnimalFit:
    """The additive `proportions` of a fit, with errors for the whole study; and its likelihood.

    Attributes:
        source: What a warning must say of those figures, if they are from part of the data.
    """

    table: pd.DataFrame
    loglik: float
    source: str
