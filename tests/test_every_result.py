"""Every public function on every kind of result: an answer, or an error with the call to use."""

import inspect
import re

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import mfam
from mfam import genetics, plot

pytestmark = pytest.mark.filterwarnings("ignore::mfam.MfamWarning")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    everything = mfam.datasets.simulated_twins().select(ids=range(1, 301))
    twins, folder = everything.select(traits=["height", "weight"]), tmp_path_factory.mktemp("saved")
    fit, model = mfam.estimate(twins, adjust="sex"), mfam.mixed_model(twins, adjust="sex")
    pedigree = mfam.datasets.simulated_pedigree().select(traits=["height", "weight"])
    found = {
        "families": twins,
        "moments": fit,
        "likelihood": mfam.maximum_likelihood(twins, adjust="sex"),
        "relatives": mfam.estimate_relatives(pedigree, adjust="sex"),
        "liability": mfam.estimate(everything, adjust="sex"),
        "model": model,
        "components": genetics.variance_components(fit, cov=True),
        "model's components": model.components(),
        "whole model": model.to_xarray(),
        "whole fit": fit.to_xarray(cov=True),
        "block": fit.block("mz-mz"),
        "goodness": model.goodness_of_fit(),
        "slopes": model.slopes(),
        "table": model.table(),
    }
    for name in ("components", "whole model", "whole fit"):
        found[name].to_netcdf(path := folder / f"{name}.nc")
        found[f"file of {name}"] = path
    return found


def block_of(result):
    return "sib" if "sib" in {a for a, _ in getattr(result, "pairs", ())} else "mz-mz"


CALLS = {
    mfam.compare_fits: lambda f, r: f({"a": r, "b": r}),
    mfam.compare_models: lambda f, r: f({"a": r, "b": r}),
    mfam.likelihood_ratio_test: lambda f, r: f(r, r),
    mfam.derive: lambda f, r: f(r, np.trace, block_of(r) if isinstance(r, mfam.Fit) else "A"),
    genetics.heritability: lambda f, r: f(r, *[block_of(r)] * isinstance(r, mfam.Fit)),
    genetics.genetic_correlation: lambda f, r: f(r, *[block_of(r)] * isinstance(r, mfam.Fit)),
    plot.influence: lambda f, r: f(r, block_of(r)),
    plot.pairs: lambda f, r: f(r, "mz-mz"),
    mfam.compare_schemes: lambda f, r: f(r, "mz-mz"),
}
TAKE_NO_RESULT = re.compile("from_.*|read_.*|mover|weights|explore")
FUNCTIONS = [
    function
    for module in (mfam, genetics, plot)
    for name in module.__all__
    if inspect.isfunction(function := getattr(module, name)) and not TAKE_NO_RESULT.fullmatch(name)
]
OF_COMPONENTS = ["model", "components", "whole model", "file of components", "file of whole model"]
MUST_ANSWER = {
    **dict.fromkeys(
        [genetics.table, genetics.heritability, genetics.genetic_correlation, mfam.derive],
        OF_COMPONENTS,
    ),
    plot.components: OF_COMPONENTS,
    plot.forest: [*OF_COMPONENTS, "moments", "file of whole fit", "slopes"],
    plot.decay: ["model", "goodness", "file of whole model", "relatives"],
    plot.matrices: ["moments", "file of whole fit"],
}


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
@pytest.mark.slow
def test_a_function_answers_or_names_the_call_to_use(function, results):
    for kind, result in results.items():
        try:
            CALLS.get(function, lambda f, r: f(r))(function, result)
        except mfam.InputError as error:
            refusal = str(error)
        else:
            continue
        finally:
            pyplot.close("all")
        assert kind not in MUST_ANSWER.get(function, ()), (kind, refusal)
        assert re.search(
            r"\w[.(]\w|\w\(\)|\w=|\w_\w|Name the roles|not nested|no relatives", refusal
        ), (
            kind,
            refusal,
        )


def test_a_model_and_its_file_give_the_same_genetic_summaries(results):
    genes = results["model"].components().sel(component="A")
    for kind in ("model", "whole model", "file of whole model"):
        h2, rg = genetics.heritability(results[kind]), genetics.genetic_correlation(results[kind])
        np.testing.assert_array_equal(h2.upper, genes.upper.values.diagonal())
        np.testing.assert_array_equal(rg.lower, genes.correlation_lower)
        assert list(h2.trait.values) == ["height", "weight"]
        assert genetics.table(results[kind]).equals(results["model"].table())
    with pytest.raises(mfam.InputError, match=r"95% limits"):
        genetics.heritability(results["whole model"], level=0.9)
    derived = [
        mfam.derive(results[kind], lambda a, e: a / (a + e), "A", "E")
        for kind in ("model", "file of whole model")
    ]
    xr.testing.assert_allclose(derived[0][["estimate", "se"]], derived[1][["estimate", "se"]])
    np.testing.assert_allclose(*(part.lower.values.diagonal() for part in derived), atol=0.005)


@pytest.mark.parametrize("kind", ["moments", "likelihood", "relatives", "liability", "model"])
def test_every_fit_answers_the_same_questions(kind, results):
    fit = results[kind]
    role = ["mz"] if kind in ("moments", "likelihood", "liability") else []
    for answer in (fit.slopes(*role), fit.phenotypic(*role)):
        assert set(answer) >= {"estimate", "se", "lower", "upper", "p_value"}
    assert set(fit.summary(level=0.9)) >= {"estimate", "se", "lower", "upper"}
    assert "cov" in fit.to_xarray(cov=True)
    assert list(fit.diagnostics()) == ["figure", "verdict", "finding", "advice"]


def test_a_blocks_printed_name_works_wherever_a_pair_does():
    families = mfam.datasets.simulated().select(["mother", "child"], ["height", "weight"])
    fit, plan = mfam.estimate(families), mfam.design.Model({("child", "child"): 0.3})
    sizes = {"child": [3] * 50}
    for call in (
        lambda pair: fit.block(pair).estimate,
        lambda pair: fit.components(*[pair] if isinstance(pair, str) else pair).cross,
        lambda pair: fit.intraclass(pair if isinstance(pair, str) else pair[0]).estimate,
        lambda pair: genetics.heritability(fit, pair).estimate,
        lambda pair: genetics.variance_components(fit, {pair: "sib"}).estimate,
        lambda pair: mfam.compare_schemes(families, pair).estimate,
        lambda pair: mfam.maximum_likelihood(families, zero_correlations=pair).loglik,
        lambda pair: mfam.maximum_likelihood(families, zero_correlations=[pair]).loglik,
        lambda pair: (
            mfam.maximum_likelihood(families, equal_correlations=[pair, ("mother", "child")]).loglik
        ),
        lambda pair: mfam.design.expected(plan, sizes, pair=pair).se,
        lambda pair: mfam.design.power(plan, sizes, pair=pair, n_families=50),
        lambda pair: mfam.design.expected(mfam.design.Model({pair: 0.3}), sizes).se,
        lambda pair: len(plot.pairs(families, pair).axes),
    ):
        np.testing.assert_array_equal(call("child-child"), call(("child", "child")))
    pyplot.close("all")
