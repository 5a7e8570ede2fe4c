"""The display of `Families`, as text or HTML."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mfam._display import framed, html_table, note_lines, text_table
from mfam._errors import counted, listing
from mfam._notes import Note, fact, not_yet_shown
from mfam._typing import Ints
from mfam.families.family_data import FamilyData
from mfam.families.few_values import category_notes
from mfam.families.pedigree_overview import PedigreeOverview


@dataclass(frozen=True, eq=False)
class Overview:
    """What `Families` display: a table with a row for each role, and notes.

    Attributes:
        frequencies: How many families have 0, 1, 2, ... members in each role. It is empty for a
            pedigree that its nuclear families would describe badly.
        pedigree: The counts of the pedigree that the families come from, which are shown first.
        advice: The calls that suit that pedigree.
    """

    n_families: int
    frequencies: Mapping[str, Ints]
    traits: Mapping[str, Sequence[str]]
    notes: Sequence[Note]
    pedigree: PedigreeOverview | None = None
    advice: str = ""

    def text(self) -> str:
        """The overview as plain text."""
        title, *lines = self._heading()
        lines += self.pedigree.text() if self.pedigree else []
        if self.frequencies:
            lines += [""] * bool(self.pedigree) + text_table(self._rows(3), right=(1, 2))
        return "\n".join([f"<mfam.Families: {title}>", *lines, *note_lines(self.notes)])

    def html(self) -> str:
        """The overview as a fragment of HTML, in which the user's names are escaped."""
        tables = self.pedigree.html() if self.pedigree else ""
        tables += html_table(self._rows(6), right=(1, 2)) if self.frequencies else ""
        return framed(self._heading(), not_yet_shown(self.notes), tables)

    def _heading(self) -> list[str]:
        if self.pedigree is None:
            return [counted(self.n_families, "family", "families")]
        nuclear = f"; {counted(self.n_families, 'nuclear family', 'nuclear families')}"
        title = f"Pedigree of {self.pedigree.title}{nuclear * bool(self.frequencies)}"
        return [title, *self.pedigree.lines, self.advice]

    def _rows(self, most_traits: int) -> list[list[str]]:
        rows = [["role", "individuals", "families", "size", "traits"]]
        for role, frequency in self.frequencies.items():
            sizes = np.flatnonzero(frequency[1:]) + 1
            families, people = int(frequency[sizes].sum()), int(frequency[sizes] @ sizes)
            spread = f"{sizes[0]}-{sizes[-1]}, mean {people / families:.2f}"
            size = str(sizes[0]) if len(sizes) == 1 else spread
            traits = listing(self.traits[role], most_traits)
            rows.append([role, f"{people:,}", f"{families:,}", size, traits])
        return rows


def overview(families: FamilyData) -> Overview:
    """What some families display."""
    frequencies = {role: families.size_frequency(role) for role in families.roles}
    pedigree, data = families.pedigree_overview, families.pedigree_data
    if pedigree is None or data is None:
        return Overview(len(families), frequencies, families.traits, _overview_notes(families))
    relatives = "mfam.estimate_relatives for correlations by relationship"
    genetic = "mfam.mixed_model for heritabilities"
    if families.ordinal:
        genetic = "mfam.genetics.variance_components of that fit for heritabilities"
    arranged = data.by != "both" or not {*families.roles} <= {"mother", "father", "child"}
    if pedigree.mostly_nuclear or arranged:
        advice = f"Next: mfam.estimate for the nuclear families, {relatives}, or {genetic}."
        notes = _overview_notes(families)
        return Overview(len(families), frequencies, families.traits, notes, pedigree, advice)
    notes = [fact("traits", f"Traits: {listing(data.people.traits)}."), *_column_notes(families)]
    if incomplete := int(np.isnan(data.people.values).any(axis=1).sum()):
        people = counted(incomplete, "individual")
        notes.append(fact("gaps", f"Some trait is missing for {people}."))
    advice = f"Next: {relatives}, or {genetic}."
    return Overview(len(families), {}, families.traits, [*notes, *data.notes], pedigree, advice)


def _column_notes(families: FamilyData) -> list[Note]:
    """The notes that name the ordinal traits and the covariates."""
    data = families.pedigree_data
    notes = category_notes(families.ordinal, [data.people] if data else families.members.values())
    if names := dict.fromkeys(n for m in families.members.values() for n in m.covariates):
        notes.append(fact("covariates", f"Covariates: {listing(names)}."))
    return notes


def _overview_notes(families: FamilyData) -> list[Note]:
    """The notes under the table of roles: on the kinds of columns and gaps, then the rest."""
    notes = _column_notes(families)
    if families.cluster is not None:
        clusters = counted(len(np.unique(families.cluster)), "cluster")
        notes.append(fact("clusters", f"Families form {clusters}."))
    for role in families.roles:
        if incomplete := families.n_incomplete(role):
            finding = (
                f"Some trait is missing for {counted(incomplete, 'individual')} in role "
                f"{role!r}; an analysis leaves them out unless missing= is 'pairwise' or 'use'."
            )
            notes.append(fact("gaps", finding))
    return [*notes, *families.notes]
