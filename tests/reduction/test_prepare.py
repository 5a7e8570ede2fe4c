"""The preparation that nuclear families and pedigrees share, and its small helpers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfam
from mfam._errors import command_wording
from mfam.reduction.covariates import Coding, ColumnMoments, RawColumns, fitted_values
from mfam.reduction.patterns import gap_groups
from mfam.reduction.prepare import prepare_pedigree, prepare_study
from tests.studies import random_families


def pedigree(scale=1.0):
    """Twenty couples with two children each."""
    rng, number = np.random.default_rng(0), np.arange(80)
    first, is_child = number - number % 4, number % 4 > 1
    table = pd.DataFrame(
        {
            "id": number + 1,
            "father": np.where(is_child, first + 1, 0),
            "mother": np.where(is_child, first + 2, 0),
            "x": scale * rng.normal(size=80),
            "y": np.where(number % 5 == 0, np.nan, rng.normal(size=80)),
            "age": np.where(number == 3, np.nan, rng.normal(size=80)),
            "constant": 1.0,
            "blank": np.nan,
        }
    )
    return mfam.from_pedigree(
        table,
        id="id",
        father="father",
        mother="mother",
        traits=["x", "y"],
        covariates=["age", "constant", "blank"],
    )


def test_a_pedigree_is_one_role_of_everyone_measured():
    families = pedigree()
    study = prepare_pedigree(families._data, (), "pairwise")
    assert study.members == {"": families._data.pedigree_data.people}
    assert study.notes == ()


def test_a_pedigree_gets_the_notes_that_families_get():
    with pytest.warns(mfam.DataWarning) as caught:
        study = prepare_pedigree(pedigree()._data, ["age", "constant", "blank"])
    assert study.covariates == {"": ("age", "constant")}
    assert study.design("").names == ("age",)
    codes = [note.code for note in study.notes]
    assert codes == ["not_adjusted", "constant_covariate", "people_left_out"]
    assert len(caught) == 2
    assert "17 of the 80 individuals measured" in study.notes[2].finding
    assert study.notes[2].remedy.startswith("With missing='pairwise', 16 of them would stay, but")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mfam.estimate_relatives(random_families(0)), "hold a pedigree"),
        (lambda: prepare_pedigree(pedigree()._data, {"child": "age"}), "give adjust= a list"),
        (lambda: prepare_pedigree(pedigree()._data, "aeg"), "Unknown covariate"),
        (lambda: prepare_pedigree(pedigree()._data, (), "raise"), "Values of 'y' are missing"),
        (lambda: prepare_pedigree(pedigree(1e145)._data, (), "pairwise"), "too large to square"),
    ],
)
def test_refusals_of_a_pedigree(call, message):
    with pytest.raises(mfam.InputError, match=message):
        call()


def test_advice_names_flags_in_the_command():
    with command_wording(), pytest.raises(mfam.InputError, match=r"--missing drop.*--method ml"):
        prepare_study(pedigree()._data, (), "raise")


def test_the_latest_study_of_each_kind_is_kept():
    families, kinds = pedigree(), (prepare_study, prepare_pedigree)
    first = [prepare(families._data, "age", "pairwise") for prepare in kinds]
    for prepare, study in zip(kinds, first, strict=True):
        assert prepare(families._data, ["age"], "pairwise") is study
        assert prepare(families._data, (), "pairwise") is not study


@pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
@pytest.mark.parametrize("fit", [mfam.estimate, mfam.maximum_likelihood, mfam.estimate_relatives])
@pytest.mark.slow
def test_a_kept_study_is_not_pickled(fit):
    families = mfam.datasets.simulated_pedigree()
    size = len(pickle.dumps(families))
    expected = fit(families, adjust="age").summary()
    assert len(pickle.dumps(families)) < 1.05 * size
    assert fit(pickle.loads(pickle.dumps(families)), adjust="age").summary().equals(expected)


def test_a_kept_study_warns_again():
    families = pedigree()
    for _ in range(2):
        with pytest.warns(mfam.DataWarning, match="Left out 16"):
            prepare_pedigree(families._data)


def test_moments_of_parts_give_the_coding_of_the_whole():
    rng = np.random.default_rng(0)
    age = 1e6 + rng.normal(size=50)
    columns = np.column_stack([age, np.ones(50), 2 * age, np.arange(50) < 3])
    traits = rng.normal(size=(50, 2))
    empty, first, second = (
        ColumnMoments.of(RawColumns(tuple("abcd"), columns[rows]), traits[rows])
        for rows in (slice(0), slice(20), slice(20, 50))
    )
    coding = Coding.of(empty + first + second + empty)
    assert coding.kept.tolist() == [0, 3]
    design = coding.design(RawColumns(tuple("abcd"), columns)).columns
    assert_allclose(design.std(axis=0), 1)
    assert_allclose(coding.slopes, np.linalg.lstsq(design, traits, rcond=None)[0], atol=1e-8)


def test_gap_groups_are_numbered_by_first_appearance():
    missing = np.array([[1, 0, 1, 0, 0], [0, 0, 0, 1, 0]], dtype=bool)
    assert gap_groups(missing, 5).tolist() == [0, 1, 0, 2, 1]
    assert gap_groups(None, 3).tolist() == [0, 0, 0]


@pytest.mark.parametrize("orthonormal", [False, True])
def test_fitted_values_use_each_trait_s_observed_rows(orthonormal):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(30), rng.normal(size=(30, 2))])
    design = np.linalg.qr(design)[0] if orthonormal else design
    values = 5 + rng.normal(size=(30, 3))
    values[:10, 1] = values[:, 2] = np.nan
    fitted = fitted_values(design, values)
    for trait, rows in enumerate([slice(30), slice(10, 30)]):
        slopes = np.linalg.lstsq(design[rows], values[rows, trait], rcond=None)[0]
        assert_allclose(fitted[:, trait], design @ slopes)
    assert not fitted[:, 2].any()
