"""Relationships as operators, against the same matrices built pair by pair."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mfam import InputError
from mfam.pedigree import additive, elimination
from mfam.pedigree.additive import RelationshipMatrix
from mfam.pedigree.kernels import Paths
from mfam.pedigree.kinds import RELATIONSHIPS, Kind, ends_in_order, kinds
from mfam.pedigree.links import Pedigree
from mfam.pedigree.pieces import Forest, Piece
from tests import pedigrees
from tests.pedigree import dense

EVERY = [*kinds(), *kinds(set(RELATIONSHIPS) - {"spouse"}, ("parent", "half_sib", "cousin"))]
EVERY += kinds(by_line=("grandparent", "avuncular"))


def tangled():
    """Inbred, with identical twins who breed, unknown parents and unknown sexes."""
    people = pedigrees.closed(30, 6, measured=0.7, twins=0.3)
    lost = np.flatnonzero(people.rng.random(len(people)) < 0.1)
    people.mother[np.isin(people.twin, people.twin[lost]) & (people.twin >= 0)] = -1
    people.mother[lost] = -1
    people.sex[::7] = -1
    return people


PEOPLE = tangled()
LINKS, MEASURED = (PEOPLE.father, PEOPLE.mother, PEOPLE.twin), np.flatnonzero(PEOPLE.measured)
AMONG, UNIT = np.ix_(MEASURED, MEASURED), np.eye(len(MEASURED))
WHOLES, A = dense.kernels(*LINKS), dense.additive(*LINKS)[AMONG]


def test_every_kernel_counts_the_paths_between_two_people():
    paths = Paths(PEOPLE.pedigree, PEOPLE.sex, MEASURED)
    assert WHOLES["cousin", ""].max() > 1
    for kind in EVERY:
        expected, kernel = dense.kernel_of(kind, WHOLES, PEOPLE.sex)[AMONG], paths.kernel(kind)
        assert_array_equal(kernel @ UNIT, expected, kind.name)
        assert_array_equal(kernel.transposed @ UNIT, expected.T, kind.name)
        assert kind.ordered or (expected == expected.T).all()


def test_an_unknown_relationship_has_no_kernel():
    paths = Paths(PEOPLE.pedigree, PEOPLE.sex, MEASURED)
    with pytest.raises(InputError, match="No kernel is defined for the relationship 'in_law'"):
        paths.kernel(Kind("in_law"))


def test_each_kind_has_its_own_ends_with_the_first_before_the_second():
    chosen = kinds(set(RELATIONSHIPS) - {"spouse"}, ("parent", "half_sib", "cousin"))
    order = ends_in_order(chosen)
    assert len({kind.ends for kind in chosen}) == len({kind.name for kind in chosen}) == len(chosen)
    assert all(order.index(kind.ends[0]) <= order.index(kind.ends[1]) for kind in chosen)


def test_the_additive_matrix_and_its_root():
    operator = RelationshipMatrix(PEOPLE.pedigree, MEASURED)
    root = operator.breeding_values(np.eye(operator.n_nodes))
    assert np.diag(A).max() > 1.2
    assert operator.exact
    assert_allclose(operator @ UNIT, A, atol=1e-12)
    assert_allclose(root @ root.T, A, atol=1e-12)


@pytest.mark.parametrize(
    ("small", "inverted", "band"), [(500, 500, 0), (0, 500, 0), (60, 0, 0), (60, 0, 60)]
)
def test_the_inverse_by_each_way_of_solving(small, inverted, band, monkeypatch):
    monkeypatch.setattr(elimination, "_WIDEST_BAND", band)
    monkeypatch.setattr(elimination, "_SMALL_CORE", small)
    monkeypatch.setattr(elimination, "_DENSE_CORE", inverted)
    present = np.arange(len(A)) % 5 > 0
    among = np.ix_(present, present)
    inverse = RelationshipMatrix(PEOPLE.pedigree, MEASURED).inverse(1.5, present) @ UNIT
    assert_allclose(inverse[among], np.linalg.inv((UNIT + 1.5 * A)[among]), atol=1e-8)


def test_inbreeding_is_nearly_right_when_the_ancestors_outgrow_their_room(monkeypatch):
    people = pedigrees.closed(60, 12)
    exact = RelationshipMatrix(people.pedigree, np.arange(len(people)))
    assert exact.exact
    monkeypatch.setattr(additive, "_MOST_LINKS", 1000)
    folded = RelationshipMatrix(people.pedigree, np.arange(len(people)))
    assert not folded.exact
    # With 64 columns an F has an error of about 1 / 16, and each parent passes on a quarter of it.
    assert 0 < np.sqrt(np.mean((folded._mendelian - exact._mendelian) ** 2)) < 2 / 64


@pytest.mark.parametrize("people", [tangled(), pedigrees.closed(24, 30)])
def test_the_tabular_method_finds_the_same_inbreeding(people, monkeypatch):
    everyone = np.arange(len(people))
    monkeypatch.setattr(additive, "_DEEP", 100)
    by_ancestors = RelationshipMatrix(people.pedigree, everyone)._mendelian
    monkeypatch.setattr(additive, "_DEEP", 0)
    monkeypatch.delattr(additive, "_mendelian_variances")
    tabulated = RelationshipMatrix(people.pedigree, everyone)
    assert_allclose(tabulated._mendelian, by_ancestors, atol=1e-12)
    assert tabulated.exact


def test_selfing_and_reciprocal_crosses():
    links = np.array([[-1, -1, 0, 0, 0, 1, 2], [-1, -1, 0, 0, 1, 0, 2], [-1] * 7])
    everyone, pedigree = np.arange(7), Pedigree(*links)
    paths, wholes = Paths(pedigree, np.full(7, -1), everyone), dense.kernels(*links)
    assert_allclose(RelationshipMatrix(pedigree, everyone) @ np.eye(7), dense.additive(*links))
    for name in ("parent", "sib", "half_sib", "grandparent", "avuncular"):
        assert_array_equal(paths.kernel(Kind(name)) @ np.eye(7), wholes[name, ""], name)
    assert (paths.kernel(Kind("spouse")) @ np.eye(7)).sum() == 1


def test_pieces_keep_every_relationship_of_their_people():
    people = pedigrees.human(8, measured=0.5, twins=0.4)
    measured, links = np.flatnonzero(people.measured), (people.father, people.mother, people.twin)
    forest = Forest(people.pedigree, people.sex, measured, people.rng.random(len(people)))
    piece = Piece(forest, np.arange(len(forest))[::-1], kinds())
    among = np.ix_(*[measured[forest.order[piece.people]]] * 2)
    assert forest.n_nodes.sum() < len(people)
    assert_allclose(piece.additive @ np.eye(len(piece)), dense.additive(*links)[among])
    for (name, line), whole in dense.kernels(*links).items():
        if not line:
            assert_array_equal(piece.kernels[Kind(name)] @ np.eye(len(piece)), whole[among])


def test_a_sire_with_many_daughters_is_held_in_linear_space():
    n = 50_000
    pedigree = Pedigree(np.append(-1, np.zeros(n, int)), np.full(n + 1, -1), np.full(n + 1, -1))
    kernel = Paths(pedigree, np.full(n + 1, -1), np.arange(1, n + 1)).kernel(Kind("half_sib"))
    assert (kernel @ np.ones(n) == n - 1).all()
    assert kernel.left.nnz + kernel.right.nnz <= 4 * n
