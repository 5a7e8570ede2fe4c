"""`derive`, against the delta method by hand, and against the limits that results give."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mfam
from mfam.genetics import variance_components
from tests import pedigrees
from tests.liability.studies import binary, cut
from tests.mixed import studies
from tests.mixed.studies import matrix, read_twins, twin_values
from tests.simulations.intervals import GENETIC, REST, nuclear_fit, partial_correlation

pytestmark = pytest.mark.filterwarnings("ignore::mfam.DataWarning")
COLUMNS = ["estimate", "se", "lower", "upper"]
FIT = nuclear_fit(np.random.default_rng(0))
TWINS = read_twins(twin_values(400, np.random.default_rng(0), GENETIC, REST))


@pytest.fixture(scope="module")
def model():
    return mfam.mixed_model(TWINS)


def heritabilities(additive, rest):
    return (additive / (additive + rest)).values.diagonal()


@pytest.mark.parametrize("name", ["mother-child", ("child", "mother"), "child-child", "child"])
def test_a_block_itself_has_its_own_limits_and_labels(name):
    found = mfam.derive(FIT, lambda block: block, name, level=0.9)
    block = FIT.phenotypic(name, level=0.9) if name == "child" else FIT.block(name, level=0.9)
    xr.testing.assert_allclose(found[COLUMNS], block[COLUMNS], atol=1e-7)


def test_a_difference_is_nearly_that_of_compare():
    found = mfam.derive(FIT, lambda a, b: a - b, "mother-child", "child-child")
    compared = FIT.compare(("mother", "child"), ("child", "child"))
    assert_allclose(found.se, compared.se, rtol=1e-6)
    assert_allclose(found[COLUMNS].to_array(), compared[COLUMNS].to_array(), atol=0.01)
    assert_allclose(found.p_value, compared.p_value, atol=0.03)


def test_a_partial_correlation_has_the_error_of_the_textbook():
    families = mfam.design.simulate(
        mfam.design.Model(
            {("mother", "child"): GENETIC / 2}, traits=["x", "y"], within_person=GENETIC + REST
        ),
        {"mother": [1] * 2000, "child": [1] * 2000},
        rng=0,
    )
    found = mfam.derive(
        mfam.estimate(families), partial_correlation, "mother-child", "mother", "child"
    )
    limits = np.tanh(np.arctanh(found.estimate.item()) + np.array([-1.96, 1.96]) / np.sqrt(1995))
    assert_allclose([found.lower, found.upper], limits, atol=5e-4)


def test_a_mixed_models_limits_are_those_of_its_profile(model):
    found = mfam.derive(model, heritabilities, "A", "E")
    assert_allclose([found.lower[1], found.upper[1]], model.profile(("A", "t1")), atol=5e-4)
    assert_allclose(found.se, model.components().se[0].values.diagonal(), rtol=1e-6)
    found = mfam.derive(model, lambda g: g[0, 1] / np.sqrt(g[0, 0] * g[1, 1]), "A")
    assert_allclose([found.lower, found.upper], model.profile(("A", "t0", "t1")), atol=1e-3)


def test_an_eigenvalue_has_the_error_of_the_delta_method(model):
    found = mfam.derive(model, lambda g: np.linalg.eigvalsh(g.values)[-1], "A")
    a, b = np.linalg.eigh(model.components().covariance[0].values)[1][:, -1]
    gradient = np.array([a * a, 2 * a * b, b * b])
    assert_allclose(found.se**2, gradient @ model.component_cov().values[:3, :3] @ gradient)
    assert found.upper - found.estimate > found.estimate - found.lower


@pytest.mark.parametrize("allow_negative", [True, False])
@pytest.mark.parametrize("ordinal", [[], ["t0"]])
@pytest.mark.slow
def test_saved_components_give_back_their_own_limits(allow_negative, ordinal, tmp_path):
    table = twin_values(1500, np.random.default_rng(0), GENETIC, REST)
    table[ordinal] = cut(table[ordinal].to_numpy(), binary(0.3))
    fit = mfam.estimate(read_twins(table, ordinal=ordinal))
    parts = variance_components(fit, allow_negative=allow_negative, cov=True)
    parts.to_netcdf(tmp_path / "parts.nc", engine="scipy")
    found = mfam.derive(xr.load_dataset(tmp_path / "parts.nc"), heritabilities, "A", "E")
    for name in COLUMNS:
        assert_allclose(found[name], parts[name][0].values.diagonal(), atol=1e-3)


def test_a_limit_stops_at_the_end_of_its_range():
    model = mfam.mixed_model(TWINS.select(traits="t0"), "ACE")
    for result in (model, model.components().assign(cov=model.component_cov())):
        found = mfam.derive(result, lambda a, c, e: c / (a + c + e), "A", "C", "E")
        assert found.lower == 0
        assert found.p_value > 0.05


def test_a_square_has_a_lower_limit_of_zero_and_a_pole_has_no_limit():
    entry = FIT.block(("mother", "child", "x", "y"))
    near = entry.estimate.item() - entry.se.item() / 2
    square = mfam.derive(FIT, lambda r: (r[0, 1] - near) ** 2, "mother-child")
    assert_allclose([square.lower, square.upper], [0, (entry.upper - near) ** 2], atol=1e-7)
    with pytest.warns(mfam.InferenceWarning, match="no bound"):
        assert mfam.derive(FIT, lambda r: 1 / (r[0, 1] - near), "mother-child").upper == np.inf
    with pytest.warns(mfam.InferenceWarning, match="no value"):
        assert mfam.derive(FIT, lambda r: np.sqrt(r[0, 1] - near), "mother-child").lower < 0.01


def test_components_on_unequal_scales_draw_a_warning():
    rng, people = np.random.default_rng(0), pedigrees.human(10, measured=1)
    markers, ids = rng.normal(size=(len(people), 50)), np.arange(len(people)) + 1
    values = markers @ rng.normal(0, 0.2, (50, 1)) + studies.effects(ids, matrix(1.0), rng)
    kinship = xr.DataArray(markers @ markers.T / 25, [ids, ids])
    model = mfam.mixed_model(people.families(values), kinship=kinship)
    for result in (model, model.components().assign(cov=model.component_cov())):
        with pytest.warns(mfam.InferenceWarning, match=r"as (1\.9|2\.0)\d A \+ 1 E"):
            mfam.derive(result, heritabilities, "A", "E")


@pytest.mark.parametrize(
    ("function", "names", "message"),
    [
        (lambda g: np.log(-g), ["A"], "not finite"),
        (lambda g: np.linalg.inv(0 * g.values), ["A"], "not finite"),
        (lambda g: g.round(2), ["A"], "does not change"),
        (lambda g: "high", ["A"], "must return a number"),
        (lambda g: g, ["G"], "Unknown component"),
        (lambda g: g, [], "names of the matrices"),
    ],
)
def test_what_cannot_be_derived_is_refused(model, function, names, message):
    with pytest.raises(mfam.InputError, match=message):
        mfam.derive(model, function, *names)


def test_a_kink_and_results_without_a_covariance_are_refused(model):
    estimate = model.components().covariance[0, 0, 0].item()
    with pytest.raises(mfam.InputError, match="no derivative"):
        mfam.derive(model, lambda g: abs(g[0, 0] - estimate), "A")
    with pytest.raises(mfam.InputError, match="cov=True"):
        mfam.derive(model.components(), heritabilities, "A", "E")
    with pytest.raises(mfam.InputError, match="not this DataFrame"):
        mfam.derive(FIT.summary(), heritabilities, "A", "E")
