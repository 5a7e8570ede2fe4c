"""Missing values, entry by entry: each correlation uses everyone measured on what it needs.

Many small studies at once, each made of a few traits and the people who have all of them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mfam._errors import InputError
from mfam._linalg import RANK_TOLERANCE, divide, group_sums
from mfam._progress import track
from mfam._stacks import SplitStack, branch_or_split, dot, rows_at, side_by_side
from mfam._typing import Bools, Floats, Ints, Pair
from mfam.forms.bmatrices import BMatrices
from mfam.inference import classical
from mfam.inference.entries import Entries
from mfam.inference.f_ratio import Reference, intraclass_pivot
from mfam.inference.pivots import Atanh, Estimates, Pivot
from mfam.inference.plugin import Lookup
from mfam.inference.sandwich import cross_product
from mfam.moments.blocks import SchemeOptions
from mfam.moments.estimator import MomentEstimator
from mfam.moments.nuclear import NuclearEstimator
from mfam.reduction.patterns import group_by_code
from mfam.reduction.rows import Deviations, RoleRows, Rows
from mfam.reduction.study import ReducedStudy
from mfam.results.source import Counts, SamplingErrors, Settings, Slopes

#: About how many values, of people by columns by pieces, one stack holds.
_STACK = 1 << 18


class _Pieces(NamedTuple):
    """Pieces of one shape, and some entries in them.

    Attributes:
        traits: Each role's traits, on (trait, piece).
        own: The entries that are wanted of any piece, numbered by those traits.
        places: Where the entries stand among all that were asked for.
        cell: Each one's place in `own`, and its piece.
    """

    traits: Mapping[str, Ints]
    own: Entries
    places: Ints
    cell: tuple[Ints, Ints]


#: Gives arrays that end in the axis of `own`, and then that of the stack, if the fit is of one.
_Getter: TypeAlias = Callable[[MomentEstimator, _Pieces], Sequence[Floats]]


class _Digest(NamedTuple):
    """All that a table needs of some entries. It is found in one pass, and no piece is kept."""

    estimate: Floats
    errors: SamplingErrors
    counts: Counts
    effective_n_clusters: Floats
    reference: Sequence[Floats]


class _Groups:
    """A role's traits, in groups that the same people lack.

    Attributes:
        of: Each trait's group.
        rank: Its place in the group.
        width: How many traits the group has.
    """

    def __init__(self, missing: Bools | None, n_traits: int) -> None:
        self.of: Ints = np.zeros(n_traits, dtype=np.intp)
        if missing is not None:
            masks = [column.tobytes() for column in np.packbits(missing, axis=0).T]
            self.of = pd.factorize(np.array(masks, dtype=object))[0]
        self.width: Ints = np.bincount(self.of)[self.of]
        self._order = np.argsort(self.of, kind="stable")
        self._start: Ints = np.searchsorted(self.of[self._order], self.of)
        self.rank: Ints = np.argsort(self._order) - self._start

    def around(self, traits: Ints) -> Ints:
        """The whole groups of some traits, which are equally wide, on (rank, given trait)."""
        return self._order[self._start[traits] + np.arange(self.width[traits[0]])[:, None]]


class PairwiseEstimator(NuclearEstimator):
    """A complete-case fit for each piece of a block.

    Traits that the same people lack form a group, and a piece is the entries between two groups.
    Complete data are one piece, so they give just what `missing="drop"` gives. Pieces of one shape
    are fitted together, as a stack, which is split wherever its pieces must be treated differently.
    """

    def __init__(
        self,
        study: ReducedStudy,
        options: SchemeOptions,
        settings: Settings,
        progress: bool = False,
    ) -> None:
        self.study, self.options, self.settings, self.progress = study, options, settings, progress
        self._digests: dict[tuple[object, ...], _Digest] = {}

    def refit(self, study: ReducedStudy, families: Ints) -> "PairwiseEstimator":
        return PairwiseEstimator(study, self.options.resampled(families), self.settings)

    @cached_property
    def _groups(self) -> dict[str, _Groups]:
        return {role: _Groups(m.missing, len(m.traits)) for role, m in self.study.members.items()}

    def _stacks(self, entries: Entries) -> Iterator[Ints]:
        """The places of the entries whose pieces are to be fitted together."""
        a, b = (self._groups[role] for role in entries.pair)
        i, j, options = entries.i, entries.j, self.options
        piece = a.of[i] * len(b.of) + b.of[j]
        one_group = entries.intraclass & (a.of[i] == b.of[j])
        shape = pd.factorize(a.width[i] * (len(b.of) + 1) + b.width[j] * ~one_group)[0]
        n_columns = max(len(self.study.design(role).names) for role in entries.pair)
        # These two work family by family, or on N x N matrices, and gain nothing from a stack.
        alone = (n_columns and options.slopes == "family") or any(
            isinstance(scheme, BMatrices) for scheme in (options.interclass, options.intraclass)
        )
        for places in group_by_code(shape):
            width = a.width[i[places[0]]] + b.width[j[places[0]]] + n_columns
            most = (
                1
                if alone
                else max(_STACK // (width * max(self.study.n_people, len(self.study))), 1)
            )
            stack = pd.factorize(piece[places])[0] // most
            yield from (places[own] for own in group_by_code(stack))

    def _pieces(self, entries: Entries, places: Ints) -> _Pieces:
        (first, second), i, j = entries.pair, entries.i[places], entries.j[places]
        a, b = self._groups[first], self._groups[second]
        codes = a.of[i] * len(b.of) + b.of[j]
        _, one, piece = np.unique(codes, return_index=True, return_inverse=True)
        traits, offset = {first: a.around(i[one]), second: b.around(j[one])}, 0
        if entries.intraclass and a.of[i[0]] != b.of[j[0]]:
            traits, offset = {first: np.vstack([a.around(i[one]), traits[first]])}, a.width[i[0]]
        wanted, cell = np.unique(a.rank[i] * len(b.of) + b.rank[j], return_inverse=True)
        own = replace(entries, i=wanted // len(b.of), j=wanted % len(b.of) + offset)
        return _Pieces(traits, own, places, (cell, piece))

    def _fit(self, traits: Mapping[str, Ints]) -> MomentEstimator:
        """The fit to one piece, or to a stack of several."""
        if all(own.shape[1] > 1 for own in traits.values()):
            return MomentEstimator(StackedStudy(self.study, traits), self.options, self.settings)
        names = {r: [self.study.traits[r][t] for t in own[:, 0]] for r, own in traits.items()}
        return MomentEstimator(self.study.restricted(names), self.options, self.settings)

    def _results(
        self, entries: Entries, places: Ints, get: _Getter
    ) -> Iterator[tuple[Ints, Sequence[Floats] | str]]:
        """For parts of a stack: their places, and their values or why they have none."""
        pieces = self._pieces(entries, places)
        fit, (cell, piece) = self._fit(pieces.traits), pieces.cell
        try:
            if (reason := fit.why_not_estimable(entries.pair, entries.same_person)) is None:
                index = (..., cell, piece) if piece.any() else (..., cell)
                yield places, [values[index] for values in get(fit, pieces)]
                return
            if not piece.any():
                yield places, reason
                return
            parts = piece  # Each has a reason of its own.
        except SplitStack as error:
            parts = error.side[piece].astype(np.intp)
        del fit
        for part in group_by_code(parts):
            yield from self._results(entries, places[part], get)

    def _gather(
        self, entries: Entries, get: _Getter, *shape: int
    ) -> tuple[list[Floats], dict[str, Bools]]:
        """What `get` gives, with NaN for the entries that cannot be estimated; and the reasons.

        The first array is on (*shape, entry). Any others are there only if some entry has them.
        """
        gathered = [np.full((*shape, len(entries)), np.nan)]
        reasons: dict[str, Bools] = {}
        stacks = list(self._stacks(entries))
        label = f"Pairwise, {self.settings.name(entries.pair)}"
        for stack in track(stacks, label, self.progress and len(stacks) > 1):
            for places, found in self._results(entries, stack, get):
                if isinstance(found, str):
                    remark = f"no estimate, as {found.split(': ', 1)[1][:-1]}"
                    reasons.setdefault(remark, np.zeros(len(entries), bool))[places] = True
                else:
                    for part in found[len(gathered) :]:
                        gathered.append(np.full((*part.shape[:-1], len(entries)), np.nan))
                    for whole, part in zip(gathered, found, strict=True):
                        whole[..., places] = part
        return gathered, reasons

    def _each(
        self, entries: Entries, get: Callable[[MomentEstimator, Entries], object], *shape: int
    ) -> Floats:
        """One thing on (*shape, entry)."""
        (found,), _ = self._gather(entries, lambda fit, at: [np.asarray(get(fit, at.own))], *shape)
        return found

    def _digest(self, entries: Entries) -> _Digest:
        if (key := _key(entries)) in self._digests:
            return self._digests[key]
        has_f = entries.intraclass and not entries.same_person
        remarks: dict[str, Bools] = {}

        def get(fit: MomentEstimator, pieces: _Pieces) -> list[Floats]:
            own = pieces.own
            variance, bias, remarked = fit.errors(own)
            for remark, concerned in remarked.items():
                whole = remarks.setdefault(remark, np.zeros(len(entries), bool))
                whole[pieces.places] = concerned[pieces.cell[0]]
            columns = [
                fit.estimate(own),
                variance,
                bias,
                fit.effective_n_clusters(own),
                *fit.counts(own),
            ]
            return [np.stack(columns), *(fit.reference(own) if has_f else ())]

        gathered, reasons = self._gather(entries, get, 4 + len(Counts._fields))
        (estimate, variance, bias, effective_n_clusters, *counts), *reference = gathered
        errors = SamplingErrors(variance, bias, remarks | reasons)
        digest = _Digest(
            estimate, errors, Counts(*np.nan_to_num(counts)), effective_n_clusters, reference
        )
        return self._digests.setdefault(key, digest)

    def plug_in(self) -> Lookup:
        raise InputError("With missing='pairwise', the entries do not come from one model.")

    def why_not_estimable(self, pair: Pair) -> str | None:
        entries = Entries.distinct(pair, self.study.traits, self.options.cross_traits)

        def reasons(stack: Ints) -> Iterator[str | None]:
            for _, found in self._results(entries, stack, lambda fit, pieces: []):
                yield found if isinstance(found, str) else None

        first = next(reasons(np.zeros(1, dtype=np.intp))) if len(entries) else None
        if first is None or not self.has_pairs(pair):
            return first
        return first if all(all(reasons(stack)) for stack in self._stacks(entries)) else None

    def estimate(self, entries: Entries) -> Floats:
        if digest := self._digests.get(_key(entries)):
            return digest.estimate
        return self._each(entries, MomentEstimator.estimate)

    def counts(self, entries: Entries) -> Counts:
        return self._digest(entries).counts

    def components(self, entries: Entries) -> tuple[Floats, Floats, Floats]:
        cross, first, second = self._each(entries, MomentEstimator.components, 3)
        return cross, first, second

    def totals(self, pair: Pair) -> None:
        return None

    def errors(self, entries: Entries) -> SamplingErrors:
        return self._digest(entries).errors

    def null_variance(self, entries: Entries, variance: Floats, rho0: Floats) -> Floats:
        def get(fit: MomentEstimator, pieces: _Pieces) -> list[Floats]:
            given = np.zeros((2, len(pieces.own), pieces.cell[1].max() + 1))
            given[:, *pieces.cell] = variance[pieces.places], rho0[pieces.places]
            return [
                fit.null_variance(pieces.own, *(given if given.shape[2] > 1 else given[..., 0]))
            ]

        return self._gather(entries, get)[0][0]

    def effective_n_clusters(self, entries: Entries) -> Floats:
        return self._digest(entries).effective_n_clusters

    def pivot(self, entries: Entries, known: Estimates) -> Pivot:
        if not entries.intraclass or entries.same_person:
            return Atanh(known)
        parts = self._digest(entries).reference
        return intraclass_pivot(
            entries, known, lambda chosen: Reference(*(part[..., chosen] for part in parts))
        )

    def influence(self, entries: Entries) -> Floats:
        return self._each(entries, MomentEstimator.influence, len(self.clusters))

    def covariance(self, first: Entries, second: Entries, paired: bool = False) -> Floats:
        if paired and second is first:
            return self.errors(first).variance
        # Each call of `influence` fits its pieces afresh, so it is given many entries at a time.
        cost = len(self.clusters) // (64 if paired else 1)
        return cross_product(self.influence, first, second, paired, cost)

    def special_limits(
        self, entries: Entries, method: str, level: float, progress: bool
    ) -> tuple[Floats, Mapping[str, Bools]]:
        raise InputError(classical.not_robust(method))

    def slopes(self, role: str) -> Slopes:
        names, n_traits = self.study.design(role).names, len(self.study.traits[role])
        values: dict[str, Floats] = {}
        families = None
        for kept in group_by_code(self._groups[role].of):
            own = self._fit({role: kept[:, None]}).slopes(role)
            families = families or own.families
            shared = [name for name in own.covariates if name in names]
            here, there = (
                [order.index(name) for name in shared] for order in (names, own.covariates)
            )
            for kind, slopes in own.values.items():
                shape = (*slopes.shape[:-2], len(names), n_traits)
                place = (..., np.array(here, dtype=np.intp)[:, None], kept)
                values.setdefault(kind, np.full(shape, np.nan))[place] = slopes[..., there, :]
        return Slopes(names, values, families)


def _key(entries: Entries) -> tuple[object, ...]:
    return entries.pair, entries.same_person, entries.i.tobytes(), entries.j.tobytes()


class StackedStudy(ReducedStudy):
    """What `ReducedStudy.restricted` gives for each study, as the rows of one stack.

    Everyone keeps a row in every study, and it is zero where they lack one of its traits.

    Args:
        chosen: Each role's traits, on (trait, study).
    """

    def __init__(self, whole: ReducedStudy, chosen: Mapping[str, Ints]) -> None:
        members = {role: whole.members[role] for role in chosen}
        super().__init__(whole.ids, members, whole.covariates, whole.cluster)
        self.whole, self.chosen = whole.filled, chosen

    @property
    def traits(self) -> dict[str, tuple[str, ...]]:
        """Those of the first study."""
        return {
            role: tuple(self.members[role].traits[trait] for trait in own[:, 0])
            for role, own in self.chosen.items()
        }

    def removed(self, role: str) -> Floats:
        return self.whole.removed(role)[:, self.chosen[role]]

    @cached_property
    def by_family(self) -> Rows:
        with np.errstate(over="ignore", invalid="ignore"):
            roles = {role: self._rows(role) for role in self.chosen}
        return self._finite(Rows(np.ones((len(self), 1)), roles))

    def _rows(self, role: str) -> RoleRows:
        people, chosen = self.whole.people[role], self.chosen[role].T
        values, gaps = people.values.T[chosen].T, self.members[role].missing
        seen = np.ones_like(values[:, 0])
        if gaps is not None:
            seen -= gaps.T[chosen].any(axis=1).T
        size = group_sums(seen, people.family, len(self))
        n_people, inverse_size = size.sum(axis=0), divide(1.0, size)[:, None]

        def split(columns: Floats) -> tuple[Floats, Floats, Floats]:
            centre = divide(dot(seen, columns), n_people)
            columns = np.subtract(columns, centre, order="F")
            columns *= seen[:, None]
            means = group_sums(columns, people.family, len(self)) * inverse_size
            columns -= rows_at(means, people.family)
            columns *= seen[:, None]
            return centre, means, columns

        centre, means, deviations = split(values)
        _, between, within = split(people.design.columns[:, :, None])
        spread = (dot(between, between) + dot(within, within)).sum(axis=0)
        if not branch_or_split(spread > RANK_TOLERANCE):
            between, within = between[:, :0], within[:, :0]
        design = side_by_side(np.sign(size)[:, None], between)
        own = Deviations(people.family, within, deviations, np.maximum(size - 1, 0))
        return RoleRows(size, design, means, centre, own)
