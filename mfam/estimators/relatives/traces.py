"""G[s, t] = tr(P K_s' P K_t), by which the forms' expectations follow from the kernels' weights.

V^-1 and the kernels never join two connected pedigrees. So one probe for each place in a pedigree
gives their traces exactly, in all pedigrees at once. The part of low rank, U U', is added apart.
A pedigree that is too large for that has random probes: traits drawn from the working model.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from mfam._linalg import chunks
from mfam._progress import track
from mfam._typing import Floats
from mfam.estimators.relatives.projection import Projection, Weighting
from mfam.pedigree.basis import Basis
from mfam.pedigree.pieces import Piece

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
