"""Correlation against shared genes."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mfam
from mfam import plot

Figure = pytest.importorskip("matplotlib.figure").Figure


@pytest.fixture(scope="module")
def fit():
    people = mfam.datasets.simulated_pedigree()
    return mfam.estimate_relatives(people, adjust=["sex", "age"], by_line="half_sib")


def points(result, **options):
    ax = plot.decay(result, ax=Figure().subplots(), **options)
    return np.vstack([line.get_xydata() for line in ax.lines if len(line.get_xdata()) == 1])


def test_each_estimate_stands_at_its_share_also_from_a_file(fit, tmp_path):
    drawn = points(fit, traits="weight")
    assert len(drawn) == len(fit.pairs)
    for name, share in {"spouse": 0, "half_sib_maternal": 1 / 4, "mz_twin": 1}.items():
        (x,) = drawn[drawn[:, 1] == fit.block((name, "weight", "weight")).estimate.item(), 0]
        assert x == pytest.approx(share, abs=0.03)
    fit.to_xarray(cov=True).to_netcdf(tmp_path / "fit.nc")
    assert_allclose(points(xr.load_dataset(tmp_path / "fit.nc")), points(fit))


def test_what_cannot_be_drawn_is_refused(fit):
    with pytest.raises(mfam.InputError, match="estimate_relatives"):
        plot.decay(mfam.estimate(mfam.datasets.frets()))
    with pytest.raises(mfam.InputError, match="Unknown trait 'hight'"):
        plot.decay(fit, traits=["hight"])
    with pytest.raises(mfam.InputError, match="1 to 7 traits, not 0"):
        plot.decay(fit, traits=[])


def test_a_model_is_drawn_as_observed_against_expected():
    twins = mfam.datasets.simulated_twins().select(traits=["height", "weight"])
    model = mfam.mixed_model(twins, adjust=["sex", "age"])
    table = model.goodness_of_fit().isel(comparison=slice(3))
    for drawn in (model, model.goodness_of_fit().sel(trait="weight")):
        ax = plot.decay(drawn, traits="weight", ax=Figure().subplots())
        observed, expected = (line.get_xdata() for line in ax.lines[:2])
        np.testing.assert_allclose(observed, table.observed.sel(trait="weight"))
        np.testing.assert_allclose(expected, table.expected.sel(trait="weight"))
        assert [label.get_text() for label in ax.get_yticklabels()] == list(table.group.values)
