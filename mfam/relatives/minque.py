"""The unbiased estimates: Rao's MINQUE, with a matrix of covariances for each kernel.

F_s = X' P K_s P X has the expectation sum_t G[s, t] C_t, so solving for C leaves no bias, whatever
the working heritability in P.

G[s, t] = tr(P K_s' P K_t), by which the forms' expectations follow from the kernels' weights.

V^-1 and the kernels never join two connected pedigrees. So one probe for each place in a pedigree
gives their traces exactly, in all pedigrees at once. The part of low rank, U U', is added apart.
A pedigree that is too large for that has random probes: traits drawn from the working model.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from mfam._linalg import chunks, divide, independent_columns
from mfam._progress import track
from mfam._typing import Floats, Ints
from mfam.pedigree.pieces import Basis, Piece
from mfam.relatives.forms import RelationshipForms
from mfam.relatives.projection import Projection, Weighting

#: A kernel is confounded if the earlier ones account for all but this share of it.
_CONFOUNDED = 1e-7
#: The share of a pedigree's information that is taken out with it. The rest keeps a kernel
#: estimable when one pedigree has all its pairs.
_TAKEN_OUT = 0.95


class Minque(RelationshipForms):
    """The kernels are their own Q, and the variances are the identity's estimate."""

    of_kernels = True

    def __init__(
        self, projection: Projection, values: Floats, cross_traits: bool, seed: int
    ) -> None:
        super().__init__(projection, values, cross_traits)
        basis, self._seed = self.basis, seed
        found = traces(projection, seed)
        pairs, working = found.pairs.mean(axis=0), found.working.mean(axis=0)
        self._keep(pairs)
        self._covariance = self._unfolded(np.linalg.inv(self._fold @ pairs @ self._fold.T))
        self.mix = self._mix(pairs, working)
        forms = self._forms()
        self.cross = np.tensordot(self.mix, forms, 1)
        own = np.diagonal(self.cross[0]) if cross_traits else self.cross[0, :, 0]
        every = np.arange(len(basis))
        self.total = np.tile(own, (len(basis), 1))
        self.triples, self.mirror = np.outer(every, [1, 0, 0]), basis.mirror
        spread = self._covariance[every, every] + self._covariance[every, basis.mirror]
        self.rough = np.where(self.kept, spread / (1 + projection.ratio) ** 2, np.inf)
        self.paths = np.vstack([self.tally.by_pedigree, self.kinship.distant])
        if (n_sets := len(found.pairs)) > 1:
            # The jackknife over the sets of probes, for each trait with itself.
            rest = [(part.sum(axis=0) - part) / (n_sets - 1) for part in found]
            same = np.diagonal(forms, axis1=1, axis2=2) if cross_traits else forms[..., 0]
            again = np.array(
                [self._mix(*parts) @ divide(same, own) for parts in zip(*rest, strict=True)]
            )
            noise = (n_sets - 1) * again.var(axis=0).mean(axis=1) / self.rough
            self.monte_carlo_error = float(np.sqrt(noise[self.kept].mean()))

    def _keep(self, pairs: Floats) -> None:
        """Choose the kernels that can be told apart. The others join the remainder."""
        basis, kept = self.basis, self.enough.copy()
        gram = pairs - _CONFOUNDED * np.diag(np.diag(pairs))
        candidates = np.flatnonzero(kept[:-1])
        kept[:-1] = np.isin(np.arange(len(kept) - 1), candidates[_independent(gram, candidates)])
        kept &= kept[basis.mirror]
        fold = np.eye(len(basis))
        fold[-1, ~kept] = basis.shares[~kept]
        gram, candidates = fold @ pairs @ fold.T, np.flatnonzero(kept)
        gram -= _CONFOUNDED * np.diag(np.diag(gram))
        kept[-1] = gram[-1, -1] > 1e-12 * gram[0, 0] and (
            len(candidates) - 1 in _independent(gram, candidates)
        )
        self.kept, self._fold = kept, fold[kept]

    def _unfolded(self, matrix: Floats) -> Floats:
        """A matrix on the kernels that are kept, with zeros for the others."""
        select = np.eye(len(self.kept))[self.kept]
        return np.asarray(select.T @ matrix @ select)

    def _mix(self, pairs: Floats, working: Floats) -> Floats:
        """G^-1, applied to the step from the working model, whose expectations are better known."""
        model = self.basis.additive(self.projection.ratio)
        inverse = np.zeros_like(pairs)
        inverse[self.kept] = np.linalg.solve(self._fold @ pairs @ self._fold.T, self._fold)
        scale = model / (model @ working)
        return np.asarray(inverse + np.outer(inverse @ (pairs @ model - working), scale))

    def _forms(self) -> Floats:
        basis, residuals = self.basis, self.residuals
        forms = np.zeros((len(basis), *self.products(residuals[:0], residuals[:0]).shape))
        for piece in self.kinship.pieces:
            own = residuals[piece.rows]
            for kernel in [0, *basis.place.values()]:
                forms[kernel] += self.products(own, basis.one(piece, kernel, own))
            forms[-1] += self.products(own, piece.additive @ own)
        later = basis.mirror < np.arange(len(basis))
        forms[later] = self.transposed(forms[basis.mirror[later]])
        forms[-1] -= np.tensordot(basis.shares[:-1], forms[:-1], 1)
        return forms

    def raw(self, piece: Piece, values: Floats) -> Floats:
        return self.basis.times(piece, values)

    def calibrated(self, tensor: Floats) -> Floats:
        # Under the working model the covariance is G^-1, so only departures from it need be noisy.
        model, among = self.basis.additive(self.projection.ratio), np.ix_(self.kept, self.kept)
        found = self.mix @ np.einsum("ftgv,t,v->fg", tensor, model, model) @ self.mix.T
        scale = np.sqrt(np.diag(self._covariance[among]))
        known, found = (m[among] / np.outer(scale, scale) for m in (self._covariance, found))
        change = scale[:, None] * (_power(known, 1 / 2) @ _power(found, -1 / 2)) / scale
        return self._unfolded(change) @ self.mix

    @cached_property
    def _parts(self) -> Floats:
        return traces_by_pedigree(self.projection, self._seed)

    @cached_property
    def _inverses(self) -> Floats:
        """G^-1 without each pedigree, on (pedigree, kernel, form)."""
        parts, fold = self._parts, self._fold
        rest = fold @ (parts.sum(axis=0) - _TAKEN_OUT * parts) @ fold.T
        inverses = np.zeros_like(parts)
        inverses[:, self.kept] = np.linalg.inv(rest) @ fold
        return inverses

    @cached_property
    def _totals_without(self) -> Floats:
        every = np.arange(self.residuals.shape[1])
        return self._without(0, every, every)

    def _without(self, kernel: int, i: Ints, j: Ints) -> Floats:
        """A pedigree's terms less their expectation are what it moved the estimate by."""
        weights = self._inverses[:, kernel]
        cross = self.cross[:, i, j * self.cross_traits]
        unfolded = cross + np.outer(self.basis.shares * ~self.kept, cross[-1])
        left = cross[kernel] + np.einsum("cs,cst->ct", weights, self._parts) @ unfolded
        traits, column = np.unique(j, return_inverse=True)
        for piece in self.kinship.pieces:
            own, weight = self.residuals[piece.rows], piece.spread(weights[piece.pedigrees])
            applied = np.empty((len(piece), len(traits)))
            for run in chunks(len(traits), len(piece)):
                images = self.raw(piece, own.take(traits[run], axis=1))
                applied[:, run] = np.einsum("ps,spj->pj", weight, images)
            for run in chunks(len(i), len(piece)):
                left[piece.pedigrees, run] -= piece.sums(own[:, i[run]] * applied[:, column[run]])
        return np.asarray(left)

    def without(self, kernel: int, i: Ints, j: Ints) -> tuple[Floats, Floats, Floats]:
        return self._without(kernel, i, j), self._totals_without[:, i], self._totals_without[:, j]

    def leverage(self, kernel: int) -> Floats:
        return np.asarray(np.maximum(self._parts @ self.mix[kernel] @ self.mix[kernel], 0))


def _independent(gram: Floats, candidates: Ints) -> Ints:
    return independent_columns(gram[np.ix_(candidates, candidates)])


def _power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 1e-10) ** power) @ vectors.T)


#: Random probes come in independent sets, whose spread shows their noise. A set has a few probes
#: for G, and more for the working model's own expectations, which matter more and cost less.
SETS, _FOR_G, _FOR_WORKING = 8, 4, 24
#: How many numbers a block of probes has, and how many probes it has at least.
_BLOCK, _NARROWEST = 1 << 17, 4

#: Sums over the people and columns of two arrays on (kernel, person, column).
_Inner: TypeAlias = Callable[[Floats, Floats], Floats]


class Traces(NamedTuple):
    """The traces from each set of probes, on the first axis. Exact ones are a single set.

    Attributes:
        pairs: G.
        working: tr(P K_s), which is the expectation of form s under the working model.
    """

    pairs: Floats
    working: Floats


def traces(projection: Projection, seed: int) -> Traces:
    """The traces for the whole study."""
    kinship, rng = projection.kinship, np.random.default_rng([seed, 0])
    basis, n_sets = kinship.basis, 1 if all(kinship.exact) else SETS
    model = basis.additive(projection.ratio)
    pairs, working = np.zeros((n_sets, len(basis), len(basis))), np.zeros((n_sets, len(basis)))
    for known, weighting in _pieces(projection, lambda piece: _inner):
        pairs += known
        working += known @ model
        if weighting is None:
            continue
        for own in range(n_sets):
            pairs[own] += _probed(basis, weighting, rng, _inner)
            probes = weighting.draw(_FOR_WORKING, rng)
            for run in _blocks(_FOR_WORKING, len(probes)):
                block = np.ascontiguousarray(probes[:, run])
                working[own] += _inner(basis.times(weighting.piece, block), block[None])[:, 0]
    return Traces(_symmetric(pairs, basis), (working + working[:, basis.mirror]) / 2)


def traces_by_pedigree(projection: Projection, seed: int) -> Floats:
    """Each connected pedigree's part of G, on (pedigree, s, t)."""
    basis, rng, parts = projection.kinship.basis, np.random.default_rng([seed, 1]), []
    for known, weighting in _pieces(projection, lambda piece: partial(_inner_apart, piece)):
        if weighting is not None:
            inner = partial(_inner_apart, weighting.piece)
            known += sum(_probed(basis, weighting, rng, inner) for _ in range(SETS)) / SETS
        parts.append(_symmetric(known, basis))
    return np.concatenate(parts)


def _pieces(
    projection: Projection, inner_for: Callable[[Piece], _Inner]
) -> Iterator[tuple[Floats, Weighting | None]]:
    """For each piece, the part of G that is known exactly; and the P whose traces are still due.

    Random probes are of the piece's own P. Those of V^-1 would carry the noise of directions that
    the covariates then take out.
    """
    kinship, basis = projection.kinship, projection.kinship.basis
    weightings = [projection.on(piece) for piece in kinship.pieces]
    if kinship.exact == [False]:
        nothing = np.zeros((len(basis), kinship.n_people, 0))
        yield inner_for(kinship.pieces[0])(nothing, nothing), weightings[0]
        return
    compressed = np.sum([_compressed(basis, weighting) for weighting in weightings], axis=0)
    for weighting, exact in zip(track(weightings, "Traces"), kinship.exact, strict=True):
        piece, inner = weighting.piece, inner_for(weighting.piece)
        known = -_low_rank(basis, weighting, compressed, inner)
        if exact:
            places = np.arange(piece.sizes.max())
            for run in track(_blocks(len(places), len(piece)), "Exact traces"):
                unit = (piece.place[:, None] == places[run]) * 1.0
                solved = _each(weighting, basis.times(piece, unit))
                known += inner(basis.times(piece, solved[0]), solved)
            yield known, None
        else:
            alone = weighting.alone(projection.design[piece.rows])
            yield known + _low_rank(basis, alone, _compressed(basis, alone), inner), alone


def _probed(basis: Basis, weighting: Weighting, rng: np.random.Generator, inner: _Inner) -> Floats:
    images = basis.times(weighting.piece, weighting.draw(_FOR_G, rng))
    return inner(images, np.array([weighting @ image for image in images]))


def _compressed(basis: Basis, weighting: Weighting) -> Floats:
    """U' K U for each kernel."""
    root = weighting.root
    parts = [
        root.T @ basis.times(weighting.piece, np.ascontiguousarray(root[:, run]))
        for run in _blocks(root.shape[1], len(root))
    ]
    return np.concatenate(parts, axis=-1)


def _low_rank(basis: Basis, weighting: Weighting, compressed: Floats, inner: _Inner) -> Floats:
    """What U U' takes from the traces of V^-1, before they are made symmetric."""
    root, parts = weighting.root, []
    for run in _blocks(root.shape[1], len(root)):
        images = basis.times(weighting.piece, np.ascontiguousarray(root[:, run]))
        parts.append(
            inner(images, 2 * _each(weighting, images.copy()) - root @ compressed[..., run])
        )
    return np.asarray(np.sum(parts, axis=0))


def _each(weighting: Weighting, images: Floats) -> Floats:
    """Overwrite each kernel's columns with V^-1 times them."""
    for image in images:
        image[:] = weighting.solve(image)
    return images


def _symmetric(pairs: Floats, basis: Basis) -> Floats:
    """G is its own transpose, and is the same for the kernels' transposes."""
    pairs = pairs + pairs.swapaxes(-1, -2)
    return np.asarray((pairs + pairs[..., basis.mirror, :][..., basis.mirror]) / 4)


def _blocks(n_columns: int, n_people: int) -> list[slice]:
    return chunks(max(n_columns, 1), n_people, max(_BLOCK, _NARROWEST * n_people))


def _inner(left: Floats, right: Floats) -> Floats:
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


def _inner_apart(piece: Piece, left: Floats, right: Floats) -> Floats:
    """The same within each connected pedigree."""
    right = right.transpose(1, 2, 0)
    rows = [piece.sums((own[:, None, :] @ right)[:, 0]) for own in left]
    return np.stack(rows, axis=1)
