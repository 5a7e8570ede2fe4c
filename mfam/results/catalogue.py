"""The blocks that a fit has, and how a user's names lead to them."""

from collections.abc import Iterable
from itertools import combinations, combinations_with_replacement
from typing import Any

from mfam._errors import DataWarning, InputError, choose, listing, unknown
from mfam._notes import warn
from mfam._typing import Pair
from mfam.inference.entries import Entries
from mfam.results.source import Check, Settings, Source, doubts
from mfam.results.tables import EntryTable, announce
from mfam.results.views import View, Which


def blocks_of(settings: Settings) -> list[Entries]:
    """The distinct entries of each block that a fit may have."""
    roles = list(settings.traits)
    every = [*combinations(roles, 2), *zip(roles, roles, strict=True)]
    return [
        Entries.distinct(pair, settings.traits, settings.cross_traits)
        for pair in settings.blocks.values() or every
    ]


class Catalogue:
    """A table for each block that can be estimated, and the reason for each that cannot."""

    def __init__(self, source: Source, checks: Iterable[Check] = ()) -> None:
        # The checks are drawn last, so that data which fail outright are refused first.
        self._source = source
        self._settings = settings = source.settings
        self._tables: dict[Pair, EntryTable] = {}
        self._obstacles: dict[Pair, str] = {}
        for entries in blocks_of(settings):
            pair = entries.pair
            reason = f"Roles {pair[0]!r} and {pair[1]!r} share no trait, and cross_traits=False."
            if why_not_estimable := source.why_not_estimable(pair) if len(entries) else reason:
                self._obstacles[pair] = why_not_estimable
            else:
                self._tables[pair] = EntryTable(source, entries)
        # That mothers have no sibs is no news. That a block with data has failed is.
        failed = [reason for pair, reason in self._obstacles.items() if source.has_pairs(pair)]
        if not self._tables:
            raise InputError(" ".join(failed or self._obstacles.values()))
        for reason in failed:
            warn(reason, DataWarning)
        self._checks = list(checks)
        announce(doubts(self._checks))
        self._notes = (*settings.notes, *failed, *doubts(self._checks))

    def _complete(
        self, role_a: str | None = None, role_b: str | None = None, intraclass: bool | None = None
    ) -> Pair:
        """The one block that has the roles given, and is of the kind given."""
        if role_a is not None and role_b is not None:
            return role_a, role_b
        traits = self._settings.traits
        named = {choose("role", role, traits) for role in (role_a, role_b) if role is not None}
        candidates = [
            (a, b)
            for a, b in combinations_with_replacement(traits, 2)
            if named <= {a, b}
            and intraclass in (None, a == b)
            and ((a, b) in self._tables or (a, b) in self._obstacles)
        ]
        found = [pair for pair in candidates if pair in self._tables]
        if len(found) > 1:
            raise InputError(
                f"Name the roles: the fit has {listing(map(self._settings.name, found))}."
            )
        if not found:
            reasons = " ".join(self._obstacles[pair] for pair in candidates)
            raise InputError(
                reasons or f"An interclass block needs two roles, not {listing(traits)} alone."
            )
        a, b = found[0]
        return (a, b) if role_a in (None, a) and role_b in (None, b) else (b, a)

    def _view(self, which: Which) -> View:
        settings = self._settings
        view = View.of(which, settings.traits, settings.cross_traits, settings.blocks)
        if view.entries.pair in self._obstacles:
            raise InputError(self._obstacles[view.entries.pair])
        if view.entries.pair not in self._tables:
            raise unknown("block", view.title, map(settings.name, self._tables))
        return view

    def _table(self, view: View) -> EntryTable:
        return (
            self._tables[view.entries.pair]
            if view.whole
            else EntryTable(self._source, view.entries)
        )

    def _attrs(self) -> dict[str, Any]:
        settings = self._settings
        return {
            "interclass": settings.interclass,
            "intraclass": settings.intraclass,
            "covariance": settings.covariance,
            "missing": settings.missing,
            "n_families": settings.n_families,
            **settings.details,
        }

    def _block_attrs(self, view: View) -> dict[str, Any]:
        attrs, counts = self._attrs(), self._table(view).counts
        schemes = attrs.pop("interclass"), attrs.pop("intraclass")
        people = [round(float(n.max())) for n in (counts.n_a, counts.n_b)][
            :: -1 if view.flipped else 1
        ]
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
