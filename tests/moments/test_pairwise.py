"""Pairwise fits in bulk, against a complete-case fit for each entry."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mfam
from mfam.moments import pairwise
from tests.benchmarks.common import peak_bytes, read, study, with_gaps
from tests.studies import families_of, numbers, random_table

pytestmark = pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
NAMES = list("uvwxyz")
TRAITS = {"mother": NAMES[:3], "son": NAMES}


def roles_with_gaps(n_families, share):
    """Two pairs of traits share their gaps, and two sites each lack a trait."""
    table = random_table(4, n_families, TRAITS, mean_size=2).sample(frac=1, random_state=0)
    gaps = np.random.default_rng(0).random((len(table), 4))[:, [0, 1, 2, 1, 3, 3]] < share
    gaps[:, 0] |= table.site != "north"
    gaps[:, 2] |= table.site == "west"
    return table.assign(**table[NAMES].mask(gaps), town=table.family.str[-1])


def everything(families, **options):
    fit = mfam.estimate(families, missing="pairwise", **options)
    return fit.summary(), [
        fit.test(("son", "son"), rho0=0.1).null_se,
        fit.components("mother", "son").total_b,
        fit.cov() if options.get("cross_traits", True) else 0,
    ]


@pytest.mark.parametrize(
    ("n_families", "share", "options"),
    [
        (60, 0.1, {}),
        (60, 0.1, {"adjust": ["age", "site"], "cluster": "town"}),
        (60, 0.1, {"intraclass": "smith", "interclass": "adaptive", "truncate": True}),
        (60, 0.1, {"intraclass": mfam.Weights(np.sqrt), "cross_traits": False}),
        (12, 0.4, {"adjust": "site", "intraclass": "pairwise", "interclass": "family"}),
        (9, 0.5, {"interclass": "ensemble"}),
    ],
)
@pytest.mark.slow
def test_a_stack_gives_what_its_pieces_give_alone(n_families, share, options, monkeypatch):
    options = dict(options)
    families = families_of(
        roles_with_gaps(n_families, share), TRAITS, cluster=options.pop("cluster", None)
    )
    summary, others = everything(families, **options)
    monkeypatch.setattr(pairwise, "_STACK", 1)
    expected, alone = everything(families, **options)
    assert list(summary.note) == list(expected.note)
    assert summary.estimate.notna().any()
    columns = summary.select_dtypes("number").columns
    for actual, wanted in zip(
        [summary[columns], *others], [expected[columns], *alone], strict=True
    ):
        assert_allclose(actual, wanted, rtol=1e-10, atol=1e-10)


def test_intervals_and_p_values_are_those_of_the_complete_cases():
    table = roles_with_gaps(80, 0.1)
    actual = numbers(mfam.estimate(families_of(table, TRAITS), missing="pairwise"))
    for first, second in ("uv", "vw", "wy"):
        complete = families_of(table.dropna(subset=[first, second]), {"son": [first, second]})
        name = f"son[{first}]~son[{second}]"
        expected = numbers(mfam.estimate(complete, covariance="sandwich")).loc[name]
        assert_allclose(actual.loc[name], expected, atol=1e-10)


def test_the_sandwich_does_not_depend_on_the_order_of_the_people():
    """A family that is alone at its site is used up by the slopes, but for rounding."""
    table = random_table(1, 12, TRAITS, absent=0)
    table["site"] = table.family.where(table.family < "f3", "rest")
    errors = [
        mfam.estimate(
            families_of(table.sample(frac=1, random_state=seed), TRAITS),
            adjust="site",
            covariance="sandwich",
        ).summary()["se"]
        for seed in range(4)
    ]
    assert_allclose(errors, [errors[0].values] * 4, rtol=1e-8)


def test_memory_does_not_grow_with_the_number_of_pieces(monkeypatch):
    monkeypatch.setattr(pairwise, "_STACK", 1 << 15)

    def peak(n_traits):
        families = read(with_gaps(study(500, n_traits), 0.05))
        return peak_bytes(lambda: mfam.estimate(families, missing="pairwise").summary())

    assert peak(24) < 2 * peak(8)


def test_progress_is_shown_unless_it_is_turned_off(monkeypatch):
    shown = []
    monkeypatch.setattr(pairwise, "track", lambda items, _, show: shown.append(show) or items)
    families = families_of(roles_with_gaps(30, 0.1), TRAITS)
    mfam.estimate(families, missing="pairwise", progress=False).summary()
    assert not any(shown)
    mfam.estimate(families, missing="pairwise").summary()
    assert any(shown)
