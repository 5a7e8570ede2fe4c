"""`mfam heritability`, against the library's own calls."""

import shlex
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import mfam
from mfam._errors import command_wording
from mfam.cli import arguments, main
from mfam.diagnostics.animal_model import mixed_model_call
from tests.intake.test_twins import PAIRS, wide

TWINS = "twins.csv --zygosity zyg --suffixes 1 2"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PAIRS.to_csv("twins.csv", index=False)

    def command(line, name="heritability"):
        return main([name, *line.split()]), *capsys.readouterr()

    return command


@pytest.mark.parametrize("method", ["reml", "ml", "moments"])
def test_every_output_has_the_librarys_numbers(run, method):
    if method == "moments":
        parts = mfam.genetics.variance_components(mfam.estimate(wide(), adjust="age"))
    else:
        parts = mfam.mixed_model(wide(), adjust="age", reml=method == "reml").components()
    files = "-o h.csv -o h.nc -o h.xlsx -o h.html"
    status, text, _ = run(f"{TWINS} --traits x y --adjust age --method {method} {files}")
    table = mfam.genetics.table(parts)
    assert status == 0
    assert all(cell in text for cell in [*table.to_numpy().ravel(), table.attrs["caption"]])
    xr.testing.assert_allclose(xr.load_dataset("h.nc").estimate, parts.estimate)
    rows = pd.read_csv("h.csv", index_col=[0, 1, 2])
    assert len(rows) == 6
    assert rows.correlation["A", "x", "y"] == pytest.approx(parts.correlation[0, 0, 1].item())
    assert openpyxl.load_workbook("h.xlsx")["table"]["B2"].value == table.iloc[0, 0]


def test_names_stay_text(run):
    PAIRS.rename(columns={"x1": "=x1", "x2": "=x2"}).to_csv("twins.csv", index=False)
    assert run(f"{TWINS} --traits =x --method moments --no-cross-traits -o h.csv -o h.xlsx")[0] == 0
    assert set(pd.read_csv("h.csv").trait_a) == {"'=x"}
    assert openpyxl.load_workbook("h.xlsx")["table"]["A2"].data_type == "s"


def test_a_pedigree_with_a_second_file_of_records(run):
    rng, cow = np.random.default_rng(0), np.arange(90)
    pedigree = pd.DataFrame({"id": cow + 101, "sire": cow // 9 + 1, "dam": cow // 3 + 21})
    pedigree.to_csv("herd.csv", index=False)
    records = pd.DataFrame({"id": np.repeat(cow + 101, 3), "pen": rng.integers(1, 9, 270)})
    milk = rng.normal(size=270) + rng.normal(size=90).repeat(3) + rng.normal(size=9)[records.pen]
    records.assign(milk=milk).to_csv("records.csv", index=False)
    links = {"id": "id", "father": "sire", "mother": "dam", "phenotypes": "records.csv"}
    options = links | {"traits": "milk", "repeats": "keep"}
    cows = mfam.from_pedigree("herd.csv", **options, categorical="pen")
    parts = mfam.mixed_model(cows, random=["pen", "mother"]).components()
    flags = " ".join(f"--{name} {value}" for name, value in options.items())
    assert run(f"herd.csv {flags} --random pen mother -o h.csv")[0] == 0
    expected = [*parts.estimate.values.ravel(), parts.repeatability.item()]
    np.testing.assert_allclose(pd.read_csv("h.csv").estimate, expected, atol=1e-6)


def test_ordinal_traits_take_moments_and_their_own_defaults(run):
    table = PAIRS.assign(x1=(PAIRS.x1 > 0) * 1, x2=(PAIRS.x2 > 0) * 1)
    table.to_csv("twins.csv", index=False)
    line = f"{TWINS} --traits x --ordinal x"
    assert "liability scale" in run(line)[1]
    assert run(line, "estimate")[0] == 0
    assert "Leave out --covariance" in run(f"{line} --covariance normal")[2]
    assert "Use --method moments" in run(f"{line} --method reml")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method moments --random site", "--random needs --method reml or ml."),
        ("--missing drop", "A mixed model uses every value"),
        ("--method moments --seed 1", "only to a pedigree"),
        ("--kinship twins.csv", "read the data with --id"),
        ("-o h.txt", ".pdf or .svg"),
    ],
)
def test_flags_that_do_not_apply_are_refused(run, flags, message):
    status, _, error = run(f"{TWINS} --traits x {flags}")
    assert status == 2
    assert message in error


def test_advice_names_flags_that_the_command_has():
    with command_wording():
        advice = mixed_model_call(["nest"], ["age**2", "sex"])
    args = arguments.parse([*shlex.split(advice)[1:], "--", "file.csv"])
    assert (args.command, args.random, args.adjust) == ("heritability", ["nest"], ["age**2", "sex"])


def test_the_help_of_relatives_offers_only_what_works(capsys):
    with pytest.raises(SystemExit):
        main(["relatives", "--help"])
    page = capsys.readouterr().out
    assert not [word for word in ("bootstrap", "profile", "asymptotic") if word in page]


@pytest.fixture
def birds(run):
    table = mfam.datasets._table("simulated_nests").head(420).rename(columns={"mother": "dam"})
    table = table.assign(n=1 + table.id % 3, origin=np.where(table.id % 2, "near", "far"))
    table.to_csv("birds.csv", index=False)
    markers = np.random.default_rng(0).normal(size=(len(table), 50))
    np.savetxt("k.rel", markers @ markers.T)
    np.savetxt("k.rel.id", table[["id"]], "%d", header="IID", comments="#")
    columns = {"id": "id", "father": "father", "mother": "dam", "traits": ["tarsus", "mass"]}
    return mfam.from_pedigree(table, **columns, covariates=["nest", "n", "origin"])


@pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--model AME --random dam", {"model": "AME", "random": "dam"}),
        ("--model AME --zero-correlations A~M", {"model": "AME", "zero_correlations": "A~M"}),
        ("--zero-correlations A:tarsus:mass", {"zero_correlations": ("A", "tarsus", "mass")}),
        ("--random mass:nest --weights n", {"random": {"mass": "nest"}, "weights": "n"}),
        ("--residual-by sex --kinship G=k.rel", {"residual_by": "sex", "kinship": {"G": "k.rel"}}),
        ("--genetic-groups origin", {"genetic_groups": "origin"}),
        ("--genetic-groups", {"genetic_groups": True}),
    ],
)
@pytest.mark.slow
def test_the_mixed_models_terms(run, birds, flags, options, monkeypatch):
    monkeypatch.setattr("mfam.mixed.intervals.MOST_TRAITS", 0)
    columns = "--id id --father father --mother dam --traits tarsus mass --adjust sex"
    assert run(f"birds.csv {columns} {flags} -o h.nc -o h.csv")[0] == 0
    parts = mfam.mixed_model(birds, adjust="sex", **options).components()
    xr.testing.assert_allclose(xr.load_dataset("h.nc"), parts, atol=1e-6)
    if "A~M" in parts.component:
        assert (pd.read_csv("h.csv").component == "A~M").sum() == 4


def test_groups_are_tested_against_the_pooled_model(run):
    status, text, _ = run(f"{TWINS} --traits x --residual-by role")
    twins = wide().select(traits="x")
    fits = mfam.mixed_model(twins, adjust="role"), mfam.mixed_model(twins, residual_by="role")
    statistic = mfam.likelihood_ratio_test(*fits).statistic.item()
    assert status == 0
    assert f"Test of the same E in each role: statistic {statistic:.2f}, df 1" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model AXE", "Unknown model 'AXE'"),
        ("--method moments --by age", "--by needs --method reml"),
        ("--method moments --no-permanent", "--no-permanent needs --method reml"),
        ("--weights pairwise", "In a mixed model it names a column"),
    ],
)
def test_the_mixed_models_flags_are_refused_elsewhere(run, flags, message):
    status, _, errors = run(f"{TWINS} --traits x {flags}")
    assert status == 2
    assert message in errors


def test_bounded_components_and_the_sandwich_are_the_librarys(run):
    fit = mfam.estimate(wide())
    for flags, parts in {
        "--method moments --bounded": mfam.genetics.variance_components(fit, allow_negative=False),
        "--covariance sandwich": mfam.mixed_model(wide(), covariance="sandwich").components(),
    }.items():
        assert run(f"{TWINS} --traits x y {flags} -o h.nc")[0] == 0
        xr.testing.assert_allclose(xr.load_dataset("h.nc").lower, parts.lower)


@pytest.mark.parametrize("method", ["reml", "moments", "moments --bounded"])
@pytest.mark.slow
def test_several_models_are_compared_with_the_first(run, method):
    status, text, _ = run(f"{TWINS} --traits x y --model ACE AE --method {method} -o h.xlsx")
    fit = partial(mfam.mixed_model, wide())
    if method != "reml":
        options = {"allow_negative": "bounded" not in method, "cov": True}
        fit = partial(mfam.genetics.variance_components, mfam.estimate(wide()), **options)
    with warnings.catch_warnings(action="ignore"):
        fits = {name: fit(name) for name in ("ACE", "AE")}
    expected = mfam.compare_models(fits)
    assert status == 0
    assert f"{expected.statistic['AE']:.2f}" in text.split("delta_aic")[1]
    written = pd.read_excel("h.xlsx", "models", index_col=0, engine="openpyxl")
    np.testing.assert_allclose(written.p_value, expected.p_value)


def test_the_workbook_has_the_whole_model(run):
    assert run(f"{TWINS} --traits x y --adjust age -o h.xlsx")[0] == 0
    model, sheets = (
        mfam.mixed_model(wide(), adjust="age"),
        pd.read_excel("h.xlsx", None, engine="openpyxl"),
    )
    for title, values in {
        "fixed effects": model.slopes().p_value,
        "breeding values": model.effects().reliability,
        "goodness of fit": model.goodness_of_fit().z,
    }.items():
        np.testing.assert_allclose(sheets[title][values.name], values.values.ravel(), atol=1e-9)


def test_traits_go_by_a_pattern_that_passes_over_the_other_columns(run):
    assert run(f"{TWINS} --traits * --adjust age") == run(f"{TWINS} --traits x y --adjust age")
    assert "No column matches 'z*'" in run(f"{TWINS} --traits z*")[2]
    table = mfam.datasets.simulated().to_pandas()
    table.assign(**{"w*": table.pressure}).to_csv("long.csv", index=False)
    for pattern, traits in (("*IGHT", ["height", "weight"]), ("w*", ["w*"])):
        run(f"long.csv --family family --role role --traits {pattern} -o f.csv", "estimate")
        assert pd.read_csv("f.csv").trait_a.unique().tolist() == traits


@pytest.mark.parametrize("traits", ["x", "x y"])
def test_correlations_are_drawn_too(run, traits):
    assert run(f"{TWINS} --traits {traits} -o f.svg", "estimate")[0] == 0
    assert "mz-mz" in Path("f.svg").read_text()


def test_a_warning_stands_once_where_both_streams_go(run, monkeypatch):
    PAIRS.assign(x1=PAIRS.x1.mask(PAIRS.index == 3, 500)).to_csv("twins.csv", index=False)
    _, text, errors = run(f"{TWINS} --traits x")
    assert text.count("is 500") == errors.count("is 500") > 0
    with open("both.txt", "w") as both:
        monkeypatch.setattr("sys.stdout", both)
        monkeypatch.setattr("sys.stderr", both)
        run(f"{TWINS} --traits x")
    assert Path("both.txt").read_text().count("is 500") == text.count("is 500")


def test_the_file_may_follow_several_models_which_need_not_all_have_a_component(run):
    options = "--zygosity zyg --suffixes 1 2 --traits x y --zero-correlations C"
    status, text, _ = run(f"{options} --model ACE AE E twins.csv")
    assert (status, text) == run(f"twins.csv {options} --model=ACE AE E")[:2]
    assert status == 0
    assert "\nE  " in text.split("delta_aic")[1]
