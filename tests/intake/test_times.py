"""Times and dates keep their values, and a fault in an unused column refuses nothing."""

import datetime as dt
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import mfam
from mfam import InputError
from tests.intake.doors import DOORS, IN_MEMORY, heard, sib_sib, sibs

SECONDS = np.linspace(-7200, 97_800, 36)
DAYS = np.arange(36.0) * 50 + 19_000
#: The days to 1970 from the origins of SAS and Stata, and of SPSS.
FROM_1960, FROM_1582 = 3653, 141_428
WRITERS = {
    "SAS": pyreadstat.write_xport,
    "SAS by pandas": lambda *a, **k: pyreadstat.write_xport(*a, **k, file_format_version=5),
    "SPSS": pyreadstat.write_sav,
    "Stata": pyreadstat.write_dta,
}


@pytest.fixture
def saved(tmp_path, monkeypatch):
    def write(program, values, display=None):
        path = tmp_path / "study"
        formats = {"t": display} if display else None
        WRITERS[program](sibs().assign(t=values), str(path), variable_format=formats)
        if program == "SAS by pandas":
            monkeypatch.setitem(sys.modules, "pyreadstat", None)
        return path

    return write


def read(table, traits="y", **options):
    return heard(mfam.from_long, table, family="family", traits=traits, **options)[0].to_pandas()


@pytest.mark.parametrize(
    ("program", "display", "unit"),
    [
        ("SAS", "TIME8.", 1),
        ("SAS by pandas", "HHMM5.", 1),
        ("SPSS", "TIME8", 1),
        ("SPSS", "DTIME11", 1),
        ("Stata", "%tcHH:MM:SS", 1000),
    ],
)
def test_a_time_is_its_seconds(saved, program, display, unit):
    path = saved(program, SECONDS * unit, display)
    assert_array_equal(read(path, "t")["t"], SECONDS)
    assert_array_equal(read(path, covariates="t")["t"], SECONDS)


@pytest.mark.parametrize(
    ("program", "display", "numbers"),
    [
        ("SAS", "DATE9.", DAYS + FROM_1960),
        ("SAS", "DATETIME20.", (DAYS + FROM_1960) * 86_400),
        ("SAS by pandas", "YYMMDD10.", DAYS + FROM_1960),
        ("SPSS", "EDATE10", (DAYS + FROM_1582) * 86_400),
        ("Stata", "%td", DAYS + FROM_1960),
        ("Stata", "%tc", (DAYS + FROM_1960) * 86_400_000),
    ],
)
def test_an_impossible_date_counts_only_where_it_is_used(saved, program, display, numbers):
    code = 2.0**50
    path = saved(program, np.r_[numbers[0], np.nan, code, numbers[3:]], display)
    assert_array_equal(read(path)["y"], sibs()["y"])
    with pytest.raises(InputError, match=r"row 3, column 't': the number .* is no real date"):
        read(path, covariates="t")
    found = read(path, covariates="t", na_values={"t": code})["t"]
    assert_array_equal(found, np.r_[DAYS[0], np.nan, np.nan, DAYS[3:]])


@pytest.mark.parametrize("unit", ["tw", "tm", "tq", "th", "ty"])
def test_the_longer_periods_of_stata(tmp_path, unit):
    table = sibs().assign(t=pd.date_range("1950-03-01", periods=36, freq="400D"))
    table.to_stata(path := tmp_path / "a.dta", convert_dates={"t": unit})
    expected = read(pd.read_stata(path), covariates="t")["t"]
    assert_array_equal(read(path, covariates="t")["t"], expected)


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("as_cell", [lambda time: time, lambda time: time.strftime("%H:%M")])
def test_a_time_of_day_has_one_slope(tmp_path, door, as_cell):
    minutes = 480 + 7 * np.arange(36)
    table = sibs().assign(t=[as_cell(dt.time(*divmod(n, 60))) for n in minutes])

    def slopes(source):
        families = mfam.from_long(source, family="family", traits="y", covariates="t")
        return mfam.estimate(families, adjust="t").slopes("child").to_array()

    expected = heard(slopes, table.assign(t=60.0 * minutes))[0]
    np.testing.assert_allclose(heard(slopes, DOORS[door](table, tmp_path))[0], expected)


@pytest.mark.parametrize("program", ["SPSS", "Stata"])
def test_invalid_text_counts_only_where_it_is_used(saved, tmp_path, program):
    notes = ["good", "b@@d"] * 18
    if program == "Stata":
        sibs().assign(t=notes).to_stata(path := tmp_path / "a.dta", version=114)
    else:
        path = saved(program, notes)
    path.write_bytes(path.read_bytes().replace(b"b@@d", b"b\xff\xffd"))
    assert_array_equal(read(path, encoding="utf-8")["y"], sibs()["y"])
    with pytest.raises(InputError, match="column 't' has text that is not valid"):
        read(path, covariates="t", encoding="utf-8")
    assert set(read(path, covariates="t", encoding="latin-1")["t"]) == {"good", "bÿÿd"}


def warnings_of(table, traits="y", **options):
    return heard(mfam.from_long, table, family="family", traits=traits, **options)[1]


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("code", ["1900-01-01", "9999-09-09"])
def test_a_date_that_means_missing(tmp_path, door, code):
    dates = DAYS.astype("M8[D]").astype("M8[ms]")
    dates[:6] = code
    source = DOORS[door](sibs().assign(t=dates), tmp_path)
    warning, *as_days = warnings_of(source, covariates="t")
    for other in as_days:
        assert not warnings_of(source, covariates="t", na_values=other.split()[2])
    assert warning.startswith(f"The date {code} stands far from the rest of 't', in 6 rows.")
    assert f"na_values={ {'t': code} }" in warning
    assert not warnings_of(source, covariates="t", na_values={"t": code})
    if door in IN_MEMORY:
        found = read(source, covariates="t", na_values={"t": code})["t"]
        assert_array_equal(found, np.r_[[np.nan] * 6, DAYS[6:]])


@pytest.mark.parametrize(
    ("program", "display", "numbers"),
    [
        ("SAS", "DATE9.", DAYS + FROM_1960),
        ("SPSS", "EDATE10", (DAYS + FROM_1582) * 86_400),
        ("Stata", "%td", DAYS + FROM_1960),
    ],
)
def test_a_missing_code_holds_for_a_stored_date(saved, program, display, numbers):
    path = saved(program, numbers, display)
    assert not warnings_of(path, covariates="t")
    for code in ("2022-01-08", pd.Timestamp("2022-01-08"), "8 Jan 2022"):
        found = read(path, covariates="t", na_values={"t": code})["t"]
        assert_array_equal(found, np.r_[np.nan, DAYS[1:]])


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("as_cell", [lambda t: (dt.datetime.min + t).time(), lambda t: t])
def test_a_time_or_a_span_can_be_a_trait(tmp_path, door, as_cell):
    seconds = (600 * sibs()["y"]).round()
    table = sibs().assign(y=[as_cell(dt.timedelta(seconds=s)) for s in seconds])
    if door == "excel" and table["y"].dtype.kind == "m":
        table["y"] = table["y"].astype(str)  # pandas would save a number of days.
    families, warnings = heard(
        mfam.from_long, DOORS[door](table, tmp_path), family="family", traits="y"
    )
    expected = mfam.from_long(sibs().assign(y=seconds), family="family", traits="y")
    assert (sib_sib(families), warnings) == (pytest.approx(sib_sib(expected)), [])
    if door in IN_MEMORY:
        assert_array_equal(families.to_pandas()["y"], seconds)


def test_a_word_among_times_is_named():
    table = sibs().assign(y=[f"8:{n:02}" for n in range(35)] + ["late"])
    with pytest.raises(InputError, match="row 35, column 'y': 'late' is not a number"):
        read(table)
    assert read(table, na_values=["late", "08:00:00", 28_860])["y"].min() == 28_920


def test_times_on_both_sides_of_midnight():
    hours, minutes = np.divmod(22 * 60 + 7 * np.arange(36), 60)
    late, wrapped = (
        sibs().assign(t=[f"{h}:{m:02}" for h, m in zip(shown, minutes, strict=True)])
        for shown in (hours, hours % 24)
    )
    for use in ({"traits": "t"}, {"covariates": "t"}):
        assert "write it as 24:30" in warnings_of(wrapped, **use)[0]
        assert not warnings_of(late, **use)


@pytest.mark.parametrize("layout", ["%d%b%Y", "%d %B %Y", "%b %d, %Y", "%Y-%m", "%I:%M %p"])
def test_dates_in_other_forms_are_not_categories_in_silence(layout):
    table = sibs().assign(t=pd.date_range("1980", periods=36, freq="50023min").strftime(layout))
    (warning,) = warnings_of(table, covariates="t")
    assert "look like dates or times, and each counts as a category" in warning
    assert not warnings_of(table, categorical="t")
    assert not warnings_of(table.assign(t="herd 1 " + table["t"]), covariates="t")
