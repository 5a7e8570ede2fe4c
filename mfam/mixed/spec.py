"""What a mixed model is: its components, and how each relates the people."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfam._errors import InputError, choose, option
from mfam._typing import Bools, Floats, Ints
from mfam.families.members import Members
from mfam.families.pedigree_data import PedigreeData
from mfam.intake.kinship import MatchedKinship
from mfam.mixed import terms
from mfam.mixed.terms import RandomTerm

MODELS = ("AE", "ACE", "ADE", "CE", "E")
#: The components that mfam names itself.
BUILT_IN = ("A", "C", "D", "PE", "E")
#: The names of components whose traits are uncorrelated; or entries, as (component, trait, trait).
Zeros = str | Sequence[str | Sequence[str]]


@dataclass(frozen=True, eq=False)
class MixedSpec:
    """A mixed model, apart from its records and their fixed effects.

    Attributes:
        components: The names of the components, of which the last is "E".
        kinship: The user's relationship matrix, with a `row` for each person of the pedigree.
        zeros: The covariances that are held at zero, as (component, trait, trait).
    """

    pedigree_data: PedigreeData
    components: tuple[str, ...]
    kinship: MatchedKinship | None
    reml: bool
    allow_negative: bool
    zeros: frozenset[tuple[str, str, str]] = frozenset()

    def random_terms(self, records: Members, everyone: bool = False) -> list[RandomTerm]:
        """The random terms for some records.

        Args:
            everyone: Whether to have breeding values even of people who tell nothing of the rest.
        """
        return [t for name in self.components[:-1] for t in self._terms(name, records, everyone)]

    def _terms(self, component: str, records: Members, everyone: bool) -> list[RandomTerm]:
        data, person = self.pedigree_data, records.person_numbers
        if component == "A" and self.kinship is not None:
            return [terms.kinship_term(self.kinship.values, self.kinship.row[person], everyone)]
        if component == "A":
            return [terms.pedigree_term(data, person, everyone)]
        if component == "D":
            return [
                terms.independent_term("D", data.pedigree.full_sibships()[person], 1 / 4),
                terms.independent_term("D", data.pedigree.genomes()[person], 3 / 4),
            ]
        return [terms.independent_term(component, self._codes(component, records))]

    def _codes(self, component: str, records: Members) -> Ints:
        if component == "C":
            return self.pedigree_data.pedigree.full_sibships()[records.person_numbers]
        if component == "PE":
            return records.person_numbers
        return terms.factor_codes(component, records, self.pedigree_data)

    def zero_mask(self, traits: Sequence[str]) -> Bools:
        """Which covariances are held at zero, on (component, trait, trait)."""
        return np.array(
            [[[(c, a, b) in self.zeros for b in traits] for a in traits] for c in self.components]
        )

    def permanent(self, records: Members) -> Floats:
        """1 for each component that all of any person's records share, and 0 for the rest."""
        n_people = len(np.unique(records.person_numbers))

        def is_permanent(component: str) -> bool:
            if component in BUILT_IN:
                return component != "E"
            pairs = np.column_stack([records.person_numbers, self._codes(component, records)])
            return len(np.unique(pairs, axis=0)) == n_people

        return np.array([is_permanent(component) for component in self.components], dtype=float)


def zero_entries(
    zeros: Zeros | None, components: Sequence[str], traits: Sequence[str]
) -> frozenset[tuple[str, str, str]]:
    """The covariances that `zero_correlations=` names, each in both orders."""
    items: list[str | Sequence[str]] = [zeros] if isinstance(zeros, str) else list(zeros or ())
    if len(items) == 3 and items[0] in components and all(item in traits for item in items[1:]):
        items = [[str(item) for item in items]]
    entries: set[tuple[str, str, str]] = set()
    for item in items:
        if isinstance(item, str):
            component = choose("component", item, components)
            entries |= {(component, a, b) for a in traits for b in traits if a != b}
            continue
        if not isinstance(item, Sequence) or len(item) != 3 or item[1] == item[2]:
            raise InputError(
                f"{option('zero_correlations')} takes components, such as 'A', or entries with two "
                f"different traits, such as ('A', 'height', 'weight'); not {item!r}."
            )
        component = choose("component", item[0], components)
        a, b = (choose("trait", trait, traits) for trait in item[1:])
        entries |= {(component, a, b), (component, b, a)}
    return frozenset(entries)
