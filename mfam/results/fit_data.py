"""What a `Fit` holds: its blocks, notes and checks, and the means to name and display them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, combinations_with_replacement
from typing import Any

import numpy as np

from mfam._errors import InputError, choose, counted, listing, option, unknown
from mfam._notes import Note, announce, fact
from mfam._typing import Ints, Pair, Seed
from mfam.results.display import MOST_SHOWN, Listing, ShadedMatrices, partly_shown
from mfam.results.joint import need_cross_traits
from mfam.results.matrices import by_precision, grids
from mfam.results.source import TOO_FEW, CheckResult, IntervalOptions, Source
from mfam.results.tables import (
    DEFAULT_INTERVAL,
    EntryTable,
    IntervalTable,
    add_intervals,
    notes_of,
    summarise,
)
from mfam.results.views import View, Which, block_names, spelled_out


class FitData:
    """The blocks that a source can estimate. A source with none is refused.

    Attributes:
        tables: The statistics of each block that was estimated.
        unestimable: Why each other block was not.
    """

    def __init__(
        self, source: Source, notes: Iterable[Note] = (), checks: Iterable[CheckResult] = ()
    ) -> None:
        # `notes` are announced already. `checks` is lazy, so that hopeless data are refused first.
        self.source, self.settings = source, source.settings
        self.tables: dict[Pair, EntryTable] = {}
        self.unestimable: dict[Pair, Note] = {}
        for entries in self.settings.blocks():
            pair = entries.pair
            if reason := source.why_not_estimable(pair) if len(entries) else _no_shared_trait(pair):
                self.unestimable[pair] = reason
            else:
                self.tables[pair] = EntryTable(source, entries)
        # That mothers have no sibs is no news. That a block with data is missing is.
        failed = [n for n in self.unestimable.values() if n.level == "warning" or n.code == TOO_FEW]
        if not self.tables:
            raise InputError(" ".join(failed or self.unestimable.values()))
        announce(failed)
        self.checks = list(checks)
        doubts = announce(check.note for check in self.checks if check.verdict == "warning")
        self.notes = (*notes, *failed, *doubts, *announce(self._of_entries()))

    def _of_entries(self) -> Iterator[Note]:
        for table in self.tables.values():
            yield from table.named(self.source.early_notes(table.entries), by_fit=True)

    @property
    def pairs(self) -> tuple[Pair, ...]:
        """The blocks that were estimated."""
        return tuple(self.tables)

    def complete(
        self, role_a: str | None = None, role_b: str | None = None, intraclass: bool | None = None
    ) -> Pair:
        """The one block that has the roles given, and is intraclass or not, if that is given."""
        if role_a is not None and role_b is not None:
            return role_a, role_b
        traits, blocks = self.settings.traits, self.settings.named_blocks
        if role_b is None and role_a not in traits and role_a in dict(block_names(traits, blocks)):
            a, b = spelled_out(str(role_a), traits, blocks)
            if intraclass in (None, a == b):
                return a, b
        named = {choose("role", role, traits) for role in (role_a, role_b) if role is not None}
        candidates = [
            (a, b)
            for a, b in combinations_with_replacement(traits, 2)
            if named <= {a, b}
            and intraclass in (None, a == b)
            and ((a, b) in self.tables or (a, b) in self.unestimable)
        ]
        estimated = [pair for pair in candidates if pair in self.tables]
        if len(estimated) > 1:
            raise InputError(
                f"Name the roles: the fit has {listing(map(self.settings.name, estimated))}."
            )
        if not estimated:
            reasons = " ".join(self.unestimable[pair] for pair in candidates)
            raise InputError(
                reasons or f"An interclass block needs two roles, not {listing(traits)} alone."
            )
        a, b = estimated[0]
        return (a, b) if role_a in (None, a) and role_b in (None, b) else (b, a)

    def view(self, which: Which) -> View:
        """The block or entry that a user has named. One that has no estimate is refused."""
        settings = self.settings
        view = View.of(which, settings.traits, settings.cross_traits, settings.named_blocks)
        if view.entries.pair in self.unestimable:
            raise InputError(self.unestimable[view.entries.pair])
        if view.entries.pair not in self.tables:
            raise unknown("block", view.title, map(settings.name, self.tables))
        return view

    def role(self, role: str | None) -> str:
        """The role that was named; or the only one, and in a pedigree any."""
        roles = list(self.settings.traits)
        if role is None and (len(roles) == 1 or self.settings.by_relationship):
            return roles[0]
        if role is None:
            raise InputError(f"Name the role: the fit has {listing(roles)}.")
        return choose("role", role, roles)

    def table(self, view: View) -> EntryTable:
        """The statistics of a block or an entry."""
        return (
            self.tables[view.entries.pair] if view.whole else EntryTable(self.source, view.entries)
        )

    def within_individual(self, role: str | None) -> tuple[View, EntryTable, Ints]:
        """The correlations between a role's traits; and each cell's place among them, or -1."""
        need_cross_traits(self.source, "The correlations within an individual")
        role = self.role(role)
        view = View.of((role, role), self.settings.traits)
        apart = view.entries.i != view.entries.j
        if not apart.any():
            raise InputError(f"Role {role!r} has one trait, and it takes two for a correlation.")
        table = EntryTable(self.source, replace(view.entries[apart], same_person=True))
        return view, table, np.where(apart, np.cumsum(apart) - 1, -1)[view.index]

    def with_intervals(
        self, level: float, interval: str, options: IntervalOptions
    ) -> list[IntervalTable]:
        """Every block, with its confidence limits."""
        return add_intervals(list(self.tables.values()), level, interval, options)

    def attrs(self) -> dict[str, Any]:
        """The attributes that every result of this fit carries."""
        settings = self.settings
        return {
            "interclass": settings.interclass,
            "intraclass": settings.intraclass,
            "covariance": settings.covariance,
            "missing": settings.missing,
            "n_families": settings.n_families,
            **settings.details,
        }

    def block_attrs(self, view: View) -> dict[str, Any]:
        """The attributes of a result for one block: its roles, scheme and counts."""
        attrs, counts = self.attrs(), self.table(view).counts
        schemes = attrs.pop("interclass"), attrs.pop("intraclass")
        people = [round(float(n.max())) for n in (counts.n_a, counts.n_b)]
        if view.flipped:
            people.reverse()
        return {
            "role_a": view.pair[0],
            "role_b": view.pair[1],
            "scheme": schemes[view.entries.intraclass],
            **attrs,
            "n_families": round(float(counts.n_families.max())),
            "n_a": people[0],
            "n_b": people[1],
            "n_pairs": float(counts.n_pairs.max().round()),  # Too many for netCDF's integers.
        }

    def matrices(
        self,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        rng: Seed = None,
        precise_first: bool = False,
    ) -> ShadedMatrices | Listing:
        """The display as shaded matrices; or as rows, if a block is one number or a diagonal.

        Args:
            precise_first: Whether the precise blocks come first, and set the colours.
        """
        widest = max(map(len, self.settings.traits.values()))
        if widest == 1 or not self.settings.cross_traits:
            return self.listing(level, interval, rng, MOST_SHOWN)
        tables, notes = list(self.tables.values()), list(self.notes)
        if widest > MOST_SHOWN:
            shown = (t.entries[np.maximum(t.entries.i, t.entries.j) < MOST_SHOWN] for t in tables)
            tables = [EntryTable(self.source, entries) for entries in shown]
            notes.append(partly_shown(f"The first {MOST_SHOWN} of {widest:,} traits"))
        blocks = add_intervals(tables, level, interval, IntervalOptions(rng=rng))
        heading, shaded = self._heading(level, interval), grids(summarise(blocks))
        if precise_first:
            shaded = by_precision(shaded)
        own = {self.settings.name(block.table.entries.pair): block.notes for block in blocks}
        folded = {grid.name: own.pop(grid.name) for grid in shaded if grid.imprecise}
        return ShadedMatrices(
            heading, shaded, list(dict.fromkeys(chain(notes, *own.values()))), folded
        )

    def listing(
        self,
        level: float = 0.95,
        interval: str = DEFAULT_INTERVAL,
        rng: Seed = None,
        most_rows: int | None = None,
    ) -> Listing:
        """The display with a row for each correlation."""
        blocks = self.with_intervals(level, interval, IntervalOptions(rng=rng))
        notes = list(dict.fromkeys([*self.notes, *notes_of(blocks)]))
        return Listing.of(self._heading(level, interval), summarise(blocks), notes, most_rows)

    def _heading(self, level: float, interval: str) -> list[str]:
        settings = self.settings
        unit = ("connected pedigree",) if settings.by_relationship else ("family", "families")
        options = [f"{settings.covariance} covariance", f"{100 * level:g}% {interval} intervals"]
        options += [f"{name}: {value}" for name, value in settings.details.items()]
        title = f"Familial correlations in {counted(settings.n_families, *unit)}"
        return [title, self.method(), "; ".join(options)]

    def method(self) -> str:
        """The line of the heading that says how the fit was made."""
        if self.settings.by_relationship:
            return f"weights: {self.settings.interclass}"
        kinds = {"intraclass" if a == b else "interclass": None for a, b in self.tables}
        return "; ".join(f"{kind}: {getattr(self.settings, kind)}" for kind in kinds)


def _no_shared_trait(pair: Pair) -> Note:
    finding = (
        f"Roles {pair[0]!r} and {pair[1]!r} share no trait, and {option('cross_traits', False)}."
    )
    return fact("not_estimable", finding)
