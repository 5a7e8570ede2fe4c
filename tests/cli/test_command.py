"""The `mfam` command."""

import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr

import mfam
from mfam.cli import main, outputs
from tests.intake.common import CSV, STUDY, read
from tests.intake.test_pedigrees import KEYS, LINKS, PEOPLE, text
from tests.intake.test_shapes import WIDE

LONG = "--family family --role role --traits x y"


@pytest.fixture
def run(capsys, save, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(CSV)

    def command(line):
        status = main(line.split())
        return status, *capsys.readouterr()

    return command


def test_the_bundled_example_runs_outside_the_checkout(tmp_path):
    command = [sys.executable, "-m", "mfam", "example", "galton"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout == mfam.estimate(mfam.datasets.galton()).to_text() + "\n"
    assert done.stderr.startswith("mfam: found: 205 families; people: 205 in role 'father', 205")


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
    def fail(fit, path, options):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setitem(outputs._WRITERS, ".html", fail)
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
