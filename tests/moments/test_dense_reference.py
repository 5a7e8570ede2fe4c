"""The engine against person-level matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mfam
from mfam.forms.named import first_pass, resolve
from mfam.forms.scheme import Block
from mfam.reduction.prepare import prepare_study_quietly
from mfam.reduction.study import ReducedStudy
from tests.dense import INTERCLASS, INTRACLASS, Dense
from tests.studies import THREE_ROLES, families_of, numbers, random_table

TABLE = random_table(1, 24)
FAMILIES = families_of(TABLE)
SCHEMES = list(zip(INTERCLASS, [*INTRACLASS, *INTRACLASS], strict=False))


def assert_agrees(fit, reference):
    estimate, bias, covariance = reference
    summary = fit.summary()
    assert set(summary.index) == set(estimate.index)
    order = summary.index
    assert_allclose(summary["estimate"], estimate[order], rtol=0, atol=1e-10)
    assert_allclose(summary["bias"], bias[order], rtol=0, atol=1e-10)
    assert_allclose(summary["se"] ** 2, np.diag(covariance.loc[order, order]), rtol=0, atol=1e-10)
    assert_allclose(fit.cov(), covariance.loc[order, order], rtol=0, atol=1e-10)


@pytest.mark.filterwarnings("ignore:This covariance is not positive semidefinite")
class TestAgainstDense:
    @pytest.mark.parametrize(("interclass", "intraclass"), SCHEMES)
    @pytest.mark.slow
    def test_every_scheme(self, interclass, intraclass):
        fit = mfam.estimate(FAMILIES, interclass=interclass, intraclass=intraclass)
        assert_agrees(fit, Dense(TABLE, THREE_ROLES).analyse(interclass, intraclass))

    @pytest.mark.parametrize(
        ("interclass", "intraclass", "covariates", "slopes"),
        [
            ("srivastava", "anova", ["age", "site"], "pooled"),
            ("pairwise_unbiased", "eliasziw", ["age", "site"], "pooled"),
            ("ensemble", "anova", ["age"], "family"),
        ],
    )
    def test_with_covariates(self, interclass, intraclass, covariates, slopes):
        schemes = {"interclass": interclass, "intraclass": intraclass}
        fit = mfam.estimate(FAMILIES, **schemes, adjust=covariates, slopes=slopes)
        assert_agrees(fit, Dense(TABLE, THREE_ROLES, covariates, slopes).analyse(**schemes))


@pytest.mark.parametrize(
    ("covariates", "slopes"), [((), "pooled"), (("age", "site"), "pooled"), (("age",), "family")]
)
@pytest.mark.parametrize(
    ("a", "b", "scheme"),
    [
        *(("son", "daughter", s) for s, rule in INTERCLASS.items() if rule[1] != "product_moment"),
        ("son", "son", "anova"),
        ("son", "son", "srivastava"),
    ],
)
def test_the_engines_own_forms_are_exactly_unbiased(a, b, scheme, covariates, slopes):
    """With V = L L', E[y' Q y] is the sum of y' Q y over the columns of L, whatever the mean."""
    table = TABLE[TABLE["role"] != "mother"].reset_index(drop=True)
    same = table["family"].to_numpy()[:, None] == table["family"].to_numpy()
    son = (table["role"] == "son").to_numpy()
    between = np.where(son[:, None] == son, np.where(son, 2.0, 3.0), 1.5)
    root = np.linalg.cholesky(same * between + np.diag(np.where(son, 5.0, 7.0)))
    mean = 10 * son + (0.3 * table["age"] if covariates else 0)
    names = [f"t{n}" for n in range(len(table))]
    wide = table.join(pd.DataFrame(root + np.c_[mean], columns=names))
    study = prepare_study_quietly(
        families_of(wide, {"son": names, "daughter": names})._data, covariates, "drop"
    )
    rows = study.family_slopes[0] if slopes == "family" else study.by_family
    ratio = resolve(scheme, intraclass=a == b).ratio(Block(rows, (a, b), first_pass(rows)))
    expected = (2.0, 7.0, 7.0) if a == b else (1.5, 7.0, 10.0)
    assert_allclose([np.trace(form.value) for form in ratio.forms], expected, rtol=1e-10)


@pytest.mark.parametrize("adjust", [(), ("age", "site")])
@pytest.mark.parametrize(("interclass", "intraclass"), [*SCHEMES[:4], ("adaptive", "smith")])
@pytest.mark.slow
def test_rows_by_pattern_equal_rows_by_family(monkeypatch, interclass, intraclass, adjust):
    families = families_of(random_table(2, 150).sample(frac=1, random_state=0))
    options = {"interclass": interclass, "intraclass": intraclass, "adjust": adjust}
    by_family = mfam.estimate(families, **options)
    expected = numbers(by_family), by_family.cov()
    monkeypatch.setattr(ReducedStudy, "shortest", lambda study, cross_traits=True: study.by_pattern)
    by_pattern = mfam.estimate(families, **options)
    assert by_pattern._source.blocks.rows.count.max() > 1
    assert_allclose(numbers(by_pattern), expected[0], rtol=0, atol=1e-11)
    assert_allclose(by_pattern.cov(), expected[1], rtol=0, atol=1e-12)
