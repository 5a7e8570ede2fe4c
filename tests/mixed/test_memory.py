"""Where memory is short, a mixed model says what it needs."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import mfam
from mfam import InputError, _memory
from mfam.io import limits
from mfam.mixed import equations

pytestmark = pytest.mark.filterwarnings("ignore::mfam.MfamWarning")


def study(n, n_traits=1):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(n, n_traits)) + rng.normal(size=(n, n_traits))[np.arange(n) // 4] / 2
    traits = [f"y{t}" for t in range(n_traits)]
    table = pd.DataFrame(values, columns=traits).assign(id=[f"i{i}" for i in range(n)])
    table = table.assign(a=rng.integers(0, n // 8, n), b=rng.integers(0, n // 8, n))
    return mfam.from_long(table, id="id", traits=traits, categorical=["a", "b"])


def matrix(n):
    ids = [f"i{i}" for i in range(n)]
    return pd.DataFrame(np.kron(np.eye(n // 4), np.ones((4, 4))) / 2 + np.eye(n) / 2, ids, ids)


def peak_of(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("n", "n_traits", "options", "cause"),
    [
        (1000, 1, {"kinship": True}, "the 1,000 measured individuals"),
        (2400, 4, {"model": "E", "random": ["a", "b"]}, "the dense core"),
    ],
)
@pytest.mark.slow
def test_what_is_said_to_be_needed_is_about_what_is_used(monkeypatch, n, n_traits, options, cause):
    families = study(n, n_traits)
    options = {"kinship": matrix(n)} if "kinship" in options else options
    peak = peak_of(lambda: mfam.mixed_model(families, **options))
    monkeypatch.setattr(_memory, "free_memory", lambda: 1e6)
    with pytest.raises(
        InputError, match=f"mostly for {cause}.*0.001 GB are left. Fit fewer"
    ) as info:
        mfam.mixed_model(families, **options)
    assert float(re.search(r"about (\S+) GB", str(info.value))[1]) == pytest.approx(peak / 1e9, 0.3)


def test_memory_that_runs_out_later_is_explained_too(monkeypatch):
    monkeypatch.setattr("scipy.linalg.eigh", lambda *_, **__: np.empty(2**58))
    with pytest.raises(InputError, match=r"not enough memory to fit the model. That needs about"):
        mfam.mixed_model(study(1000), kinship=matrix(1000))


def test_only_the_rows_of_the_measured_are_held(tmp_path):
    whole, families = matrix(2000), study(100)
    whole.to_numpy("<f4")[np.tril_indices(2000)].tofile(tmp_path / "a.grm.bin")
    (tmp_path / "a.grm.id").write_text("\n".join(whole.index))
    model = mfam.mixed_model(families, kinship=tmp_path / "a")
    assert model.loglik == pytest.approx(mfam.mixed_model(families, kinship=matrix(100)).loglik)
    assert model.effects().estimate.size == 2000
    assert peak_of(lambda: mfam.mixed_model(families, kinship=tmp_path / "a")) < 8 * 2000**2 / 4


def test_a_matrix_at_its_limits_and_beyond(monkeypatch):
    monkeypatch.setattr(limits, "MATRIX_MEASURED", 100)
    monkeypatch.setattr(equations, "MOST_CORE_ROWS", 100)
    assert mfam.mixed_model(study(100, 2), kinship=matrix(200)).converged
    with pytest.raises(InputError, match="101 measured individuals; the limit is 100"):
        mfam.mixed_model(study(101), kinship=matrix(200))
    with pytest.raises(
        InputError, match=r"limit is 100. Fit fewer traits.* individuals or terms.$"
    ):
        mfam.mixed_model(study(100, 2), kinship=matrix(200), random="a")


def test_a_table_that_is_too_large_to_parse_says_so(tmp_path, monkeypatch):
    matrix(800).to_csv(path := tmp_path / "k.csv")
    monkeypatch.setattr(_memory, "free_memory", lambda: 1e6)
    with pytest.raises(InputError, match=r"for the table 'k.csv'.*Keep only the measured"):
        mfam.mixed_model(study(100), kinship=path)


def test_memory_that_runs_out_for_the_limits_is_explained(monkeypatch):
    model = mfam.mixed_model(study(200), "E", random="a")
    monkeypatch.setattr("mfam.mixed.components.Intervals.proportions", lambda *_: np.empty(2**58))
    for call in (model.table, lambda: model.profile("a")):
        with pytest.raises(InputError, match="not enough memory to find the limits"):
            call()
