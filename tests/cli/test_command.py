"""The `mfam` command."""

import subprocess
import sys

import openpyxl
import pandas as pd
import pytest
import xarray as xr

import mfam
from mfam._errors import command_wording
from mfam.cli import main, outputs
from tests.intake.common import CSV, STUDY, read
from tests.intake.test_pedigrees import KEYS, LINKS, PEOPLE, text
from tests.intake.test_shapes import WIDE

LONG = "--family family --role role --traits x y"


def rows(output):
    return output.split("\n\n")[1]


@pytest.fixture
def run(capsys, save, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(CSV)

    def command(line):
        status = main(line.split())
        return status, *capsys.readouterr()

    return command


@pytest.mark.slow
def test_the_bundled_example_runs_outside_the_checkout(tmp_path):
    command = [sys.executable, "-m", "mfam", "example", "galton"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout == mfam.estimate(mfam.datasets.galton()).to_text() + "\n"
    assert done.stderr.startswith(
        "mfam: found: 205 families; individuals: 205 in role 'father', 205"
    )


def test_options_reach_the_library(run):
    options = "--interclass ensemble --intraclass smith --adjust age child:site --level 0.9"
    fit = mfam.estimate(
        read(STUDY, covariates=["age", "site"]),
        interclass="ensemble",
        intraclass="smith",
        adjust={"mother": "age", "child": ["age", "site"]},
    )
    assert run(f"estimate study.csv {LONG} {options}")[:2] == (0, fit.to_text(level=0.9) + "\n")
    assert "REML: log-likelihood" in run("example galton --method reml --roles son")[1]
    assert "male-female" in run("example simulated --split child sex --roles male female")[1]


def test_wide_equals_long(run, save):
    save(WIDE.to_csv(sep=";", decimal=","), "wide.csv")
    members = "--member mother x=m.x y=m.y --member child x=x y=y --repeated mother"
    assert run(f"estimate wide.csv --family family {members}") == run(f"estimate study.csv {LONG}")


@pytest.mark.parametrize(
    "arguments",
    [
        "a.fam --phenotypes a.pheno",
        "a.ped --dat a.dat",
        "a.csv --format solar --phenotypes a.csv --traits x y",
        "a.csv --family FAMID --id ID --father FA --mother MO --traits x y",
    ],
)
def test_pedigree_formats(run, save, arguments):
    files = (
        save(text(PEOPLE[LINKS], header=False), "a.fam"),
        save(text(PEOPLE[[*KEYS, "x", "y"]]), "a.pheno"),
    )
    save(text(PEOPLE, header=False, na_rep="x"), "a.ped")
    save("C age\nT x\nT y", "a.dat")
    names = {"FID": "FAMID", "IID": "ID", "PAT": "FA", "MAT": "MO"}
    save(PEOPLE.rename(columns=names).to_csv(index=False), "a.csv")
    expected = mfam.estimate(mfam.read_plink(*files), adjust="sex").to_text() + "\n"
    assert run(f"estimate {arguments} --adjust sex")[:2] == (0, expected)


def test_outputs_hold_the_same_unrounded_numbers(run):
    assert run(f"estimate study.csv {LONG} -o r.csv -o r.nc -o r.html")[0] == 0
    fit = mfam.estimate(read(STUDY))
    assert pd.read_csv("r.csv")["se"].tolist() == pytest.approx(
        fit.summary()["se"].tolist(), rel=1e-12
    )
    xr.testing.assert_allclose(xr.load_dataset("r.nc", engine="scipy"), fit.to_xarray(), rtol=1e-12)


def test_names_stay_text(run, save, tmp_path):
    save(
        STUDY.rename(columns={"x": "=1+1", "y": "<b>"}).replace("mother", "@mum").to_csv(),
        "odd.csv",
    )
    assert (
        run("estimate odd.csv --family family --role role --traits =1+1 <b> -o r.csv -o r.html")[0]
        == 0
    )
    table, page = pd.read_csv("r.csv"), (tmp_path / "r.html").read_text()
    assert set(table["trait_a"]) == {"'=1+1", "<b>"}
    assert table["parameter"][0].startswith("'@mum")
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_outputs_are_written_whole_or_not_at_all(run, save, tmp_path, monkeypatch):
    def fail(result, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setitem(outputs.WRITERS, ".html", fail)
    old = save("old", "r.csv")
    status, _, error = run(f"estimate study.csv {LONG} -o r.csv -o r.html")
    assert (status, old.read_text()) == (2, "old")
    assert "No space left" in error
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.csv", "study.csv"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required: command"),
        ("estimate study.csv --traits x", "needs --family"),
        (f"estimate absent.csv {LONG}", "No such file"),
        (f"estimate study.csv {LONG} z", "Unknown column 'z'"),
        (f"estimate study.csv {LONG} site", "add it to --na-values."),
        (f"estimate study.csv {LONG} --missing raise", "--missing pairwise"),
        (f"estimate study.csv {LONG} --missing use", "--method ml or reml"),
        (f"estimate study.csv {LONG} --interclass ensembel", "Did you mean 'ensemble'"),
        (f"estimate study.csv {LONG} --level 95", "level must lie between 0 and 1"),
        (f"estimate study.csv {LONG} --by mother", "--by does not apply to the long format"),
        (f"estimate study.csv {LONG} --method ml --truncate", "--truncate does not apply"),
        (f"estimate study.csv {LONG} --adjust aunt:age", "Unknown role 'aunt'"),
        (f"estimate study.csv {LONG} -o ./study.csv", "is an input"),
        (f"estimate study.csv {LONG} -o link.csv", "is an input"),
        (f"estimate study.csv {LONG} -o r.txt", "must end in"),
        (f"estimate study.csv {LONG} -o absent/r.csv", "its folder is missing"),
        ("estimate study.csv --member mother x", "--member takes a role"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(run, tmp_path, arguments, message):
    (tmp_path / "link.csv").symlink_to("study.csv")
    status, output, error = run(arguments)
    assert (status, output, error.count("\n")) == (2, "", 1)
    assert error.startswith("mfam: error: ")
    assert message in error
    assert (tmp_path / "study.csv").read_bytes() == CSV.encode()


def test_warnings_go_to_standard_error(run, save):
    save(CSV + "f5,child,30,west,-999,1\n")
    status, _, error = run(f"estimate study.csv {LONG}")
    assert status == 0
    assert error.startswith("mfam: warning: The value -999 stands far")


def test_people_are_told_apart(run, save):
    table = STUDY.assign(ring=STUDY.index, year=STUDY["family"].str[:2], nest=STUDY["family"] + "n")
    stray = table[:1].assign(ring=-1, nest=None)
    save(pd.concat([table, table, stray]).to_csv(), "twice.csv")
    options = "--role role --traits x y --id ring --repeats mean --no-family drop"
    expected = run(f"estimate study.csv {LONG}")
    for key in ("--family year nest", "--family year --family nest"):
        status, output, error = run(f"estimate twice.csv {key} {options}")
        assert (status, rows(output), error) == (0, rows(expected[1]), expected[2])


def test_each_member_has_a_covariate_of_its_own(run, save):
    save(WIDE.to_csv(), "wide.csv")
    members = "--member mother x=m.x y=m.y age=m.age --member child x=x y=y age=age"
    found = run(
        f"estimate wide.csv --family family {members} --repeated mother --adjust age age**2"
    )
    assert found == run(f"estimate study.csv {LONG} --adjust age age**2")
    assert "adjust: age, age**2" in found[1]


@pytest.mark.filterwarnings("ignore:The fit is on the boundary")
def test_transforms_and_missing_values_reach_the_library(run):
    with command_wording():
        fit = mfam.maximum_likelihood(read(STUDY).transform("rank_normal", "x"), missing="use")
    options = "--transform rank_normal x --method ml --missing use --na-values -99,9 -1e30"
    assert run(f"estimate study.csv {LONG} {options}")[:2] == (0, fit.to_text() + "\n")


@pytest.mark.filterwarnings("ignore:Everyone is taken to share one mean")
def test_the_options_of_a_pedigree(run, save):
    twin = PEOPLE["FID"].where(PEOPLE["IID"].isin(["p3", "p4"]))
    links, measures = PEOPLE[LINKS[:4]].assign(mz=twin), PEOPLE.rename(columns={"IID": "tag"})
    save(links.to_csv(), "a.csv"), save(measures[["FID", "tag", "x"]].to_csv(), "b.csv")
    columns = {"family": "FID", "id": "IID", "father": "PAT", "mother": "MAT", "twins": "mz"}
    families = mfam.from_pedigree(links.assign(x=PEOPLE["x"]), **columns, traits="x")
    flags = " ".join(f"--{name} {column}" for name, column in columns.items())
    status, output, error = run(
        f"relatives a.csv {flags} --traits x --phenotypes b.csv --phenotype-id tag --hermaphrodites"
    )
    with command_wording():
        assert (status, output) == (0, mfam.estimate_relatives(families).to_text() + "\n")
    assert "mz_twin" in output
    assert f"mfam: found: a pedigree of {len(PEOPLE)} individuals" in error


def test_a_workbook_holds_the_numbers_and_no_formula(run, save):
    names = {"x": "=1+1", "y": "#REF!"}
    save(STUDY.rename(columns=names).replace("mother", "=m\x07").to_csv(), "odd.csv")
    line = "estimate odd.csv --family family --role role --traits =1+1 #REF! -o r.xlsx -o r.csv"
    assert run(line)[0] == 0
    book, table = openpyxl.load_workbook("r.xlsx"), pd.read_excel("r.xlsx", engine="openpyxl")
    assert {cell.data_type for sheet in book for row in sheet for cell in row} <= {
        "n",
        "s",
        "inlineStr",
    }
    assert set(table["trait_a"]) == set(names.values())
    assert table["se"].tolist() == pytest.approx(pd.read_csv("r.csv")["se"].tolist(), rel=1e-12)
    assert "Left out 1 of the" in book["notes"].cell(book["notes"].max_row, 1).value


def test_a_workbook_without_its_extra_is_refused_before_any_work(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "mfam[formats]" in run(f"estimate absent.csv {LONG} -o r.xlsx")[2]


@pytest.mark.skipif(sys.platform == "win32", reason="It has no such modes.")
def test_a_private_output_stays_private(run, save):
    (old := save("old", "r.csv")).chmod(0o600)
    assert run(f"estimate study.csv {LONG} -o r.csv")[0] == 0
    assert (old.stat().st_mode & 0o777, old.read_text()[:9]) == (0o600, "parameter")


@pytest.mark.parametrize("layout", ["", "--matrices"])
def test_a_remark_on_an_entry_goes_to_standard_error_too(run, layout):
    _, output, error = run(f"example smith --covariance sandwich {layout}")
    assert "too few families" in output
    assert "too few families" in error


def test_matrices(run):
    assert run(f"estimate study.csv {LONG} --matrices")[1] == f"{mfam.estimate(read(STUDY))!r}\n"


def test_a_file_of_covariates_adjusts_nothing_by_itself(run, save):
    save(text(PEOPLE[[*LINKS, "x"]], header=False), "a.fam")
    save(text(PEOPLE[[*KEYS, "age"]]), "a.cov")
    assert "warning: Nothing is adjusted" in run("estimate a.fam --covariate-file a.cov")[2]
    assert "warning" not in run("estimate a.fam --covariate-file a.cov --adjust age")[2]


@pytest.mark.parametrize("command", ["estimate", "relatives", "heritability", "example"])
def test_the_help_has_examples_and_each_options_default(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    page, examples = capsys.readouterr().out.split("examples:")
    _, _, *options = page.split("\n  -")
    assert len(options) > 10
    assert all("(default:" in option for option in options)
    assert examples.count(f"mfam {command} ") == examples.count("  mfam ") > 0
