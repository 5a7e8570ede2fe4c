"""The G matrix from correlations, and the table for a paper."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mfam
from mfam.genetics import table, variance_components
from tests import pedigrees
from tests.liability import studies
from tests.mixed.studies import matrix

ADJUST = {"adjust": ["sex", "age"]}


@pytest.mark.parametrize(
    ("study", "estimator"),
    [("simulated", mfam.maximum_likelihood), ("simulated_pedigree", mfam.estimate_relatives)],
)
@pytest.mark.slow
def test_efficient_fits_have_the_covariances_and_errors_of_reml(study, estimator):
    families = getattr(mfam.datasets, study)()
    parts = variance_components(estimator(families, **ADJUST))
    reml = mfam.mixed_model(families, **ADJUST).components()
    assert (abs(parts.covariance - reml.covariance) < reml.covariance_se).all()
    assert_allclose(parts.covariance_se / parts.se, reml.covariance_se / reml.se, rtol=0.1)


@pytest.mark.filterwarnings("ignore::mfam.InferenceWarning")
@pytest.mark.parametrize("options", [{}, {"covariance": "sandwich"}, {"missing": "pairwise"}])
@pytest.mark.parametrize("estimator", [mfam.estimate, mfam.estimate_relatives])
@pytest.mark.slow
def test_the_error_of_a_genetic_variance_is_its_spread(estimator, options):
    people = pedigrees.Population(0)
    parents = people.founders(200, 1), people.founders(200, 0)
    people.add(*np.repeat(parents, 1 + people.rng.poisson(1.5, 200), axis=1))
    families = people.families(7 * people.traits(0.6, people.rng, copies=400))
    parts = variance_components(estimator(families, cross_traits=False, **options))
    assert_allclose(parts.covariance.mean("trait"), [0.6 * 49, 0.4 * 49], rtol=0.03)
    assert_allclose(parts.covariance.std("trait"), parts.covariance_se.mean("trait"), rtol=0.1)


@pytest.mark.filterwarnings("ignore::mfam.InferenceWarning")
@pytest.mark.slow
def test_a_liability_has_the_variance_one():
    people = pedigrees.human(60)
    liability = people.traits(matrix([0.5, 0.5], 0.5), people.rng, phenotypic=matrix([1, 1], 0.4))
    fit = mfam.estimate_relatives(
        studies.in_pedigree(people, liability * [1, 3], studies.binary(0.3), 1)
    )
    parts = variance_components(fit)
    assert_allclose(parts.covariance_se[:, 0, 0], parts.se[:, 0, 0])
    assert_allclose(parts.covariance[:, 1, 1].sum(), 9, rtol=0.1)
    assert table(parts).index.name.startswith("h2 (liability scale)")


@pytest.mark.slow
def test_the_table_from_either_route_and_from_a_file(tmp_path):
    people = mfam.datasets.simulated_pedigree()
    for parts in (
        variance_components(mfam.estimate_relatives(people, **ADJUST)),
        mfam.mixed_model(people, "ACE", **ADJUST).components(),
    ):
        parts.to_netcdf(tmp_path / "parts.nc")
        text = table(xr.load_dataset(tmp_path / "parts.nc"), digits=3)
        assert text.equals(table(parts, 3))
        cells = text.iloc[:, :3].map(lambda cell: float(cell.split()[0])).to_numpy()
        genes, rest = (parts.sel(component=name) for name in "AE")
        expected = np.triu(genes.correlation, 1) + np.tril(rest.correlation, -1)
        assert_allclose(cells, expected + np.diag(np.diag(genes.estimate)), atol=5e-4)
        assert list(text)[3:] == list(parts.component.values[1:])
        assert "genetic correlations above it" in text.attrs["caption"]
    with pytest.raises(mfam.InputError, match="use a list"):
        table(genes)
