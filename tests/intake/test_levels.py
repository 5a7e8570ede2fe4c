"""Copied records, doubtful levels and zygosities, and survey codes: each is named."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import mfam
from mfam import DataWarning
from mfam.cli import main
from mfam.io.levels import alike
from tests.intake.doors import DOORS, IN_MEMORY, anova, heard, sib_sib, sibs
from tests.intake.test_twins import PAIRS, wide


def lactations():
    """Three records of each of 60 cows, in 10 herds."""
    rng, cow = np.random.default_rng(0), np.arange(180) // 3
    milk = 20 + 2 * rng.normal(size=60)[cow] + rng.normal(size=180)
    links = {"cow": cow + 100, "sire": cow // 6 + 1, "dam": cow + 1000}
    return pd.DataFrame(links).assign(herd=cow % 10 + 1, lac=[1, 2, 3] * 60, milk=milk.round(2))


COWS = lactations()


def long(table, **options):
    return heard(mfam.from_long, table, id="cow", traits="milk", repeats="keep", **options)


def pedigree(table, **options):
    links = {"id": "cow", "father": "sire", "mother": "dam"}
    return heard(mfam.from_pedigree, table, **links, traits="milk", repeats="keep", **options)


either_reader = pytest.mark.parametrize("read", [long, pedigree])


class TestCopies:
    @either_reader
    @pytest.mark.parametrize("door", IN_MEMORY)
    def test_a_sheet_pasted_twice(self, read, door, tmp_path):
        assert not read(DOORS[door](COWS, tmp_path))[1]
        (warning,) = read(DOORS[door](pd.concat([COWS, COWS]), tmp_path))[1]
        assert "180 rows are exact copies" in warning

    @either_reader
    @pytest.mark.parametrize("table", [COWS, COWS[::3]])
    def test_one_row_twice(self, read, table, save):
        (warning,) = read(save(pd.concat([table, table[4:5]]).to_csv()))[1]
        assert f"1 row is an exact copy of another: row {len(table) + 2} repeats row 6." in warning

    @either_reader
    @pytest.mark.parametrize("door", IN_MEMORY)
    def test_a_column_that_counts_rows_hides_nothing(self, read, door, tmp_path):
        twice = pd.concat([COWS, COWS], ignore_index=True).reset_index().sort_values("cow")
        (warning,) = read(DOORS[door](twice, tmp_path))[1]
        assert "180 rows are exact copies" in warning
        assert "numbers each individual's records from 1" in warning
        assert not read(twice.assign(record=twice.groupby("cow").cumcount() + 1))[1]

    @either_reader
    def test_ties_from_rounding_pass(self, read):
        rounded = COWS.assign(milk=COWS["milk"].round())
        families, warnings = read(rounded)
        assert (warnings, "exact cop" in repr(families)) == ([], False)
        families, warnings = read(rounded.drop(columns="lac"))
        assert (warnings, "Rounding can explain" in repr(families)) == ([], True)
        assert "exact copies" in read(pd.concat([rounded.drop(columns="lac")] * 2))[1][0]


class TestSpelling:
    @pytest.mark.parametrize(
        "pair",
        [
            ("Herd 1", "Herd  1"),
            ("Herd 1", "Herd1"),
            ("Herd 1", "herd_01"),
            ("Hill farm", "Hill-farm."),
            ("7", "07"),
            ("7", "7.0"),
        ],
    )
    def test_two_spellings_of_a_level(self, pair):
        herd = ("H" + COWS["herd"].astype(str)).replace({"H1": pair[0], "H2": pair[1]})
        (warning,) = long(COWS.assign(herd=herd), categorical="herd")[1]
        assert "differ only in spelling" in warning
        assert all(repr(level) in warning for level in pair)

    def test_codes_that_differ_in_earnest(self):
        codes = ["1 11", "11 1", "1.11", "11.1", "111", "1.011", "-1", "1", "10", "A+", "A-", "A"]
        assert alike(pd.Index([*codes, "<5", ">5", "5", "0.5"])) == []

    @either_reader
    def test_two_spellings_of_an_individual(self, read):
        cow = ("Cow " + COWS["cow"].astype(str)).mask(COWS.index == 1, "Cow100")
        assert "kept apart: 'Cow 100', 'Cow100'" in read(COWS.assign(cow=cow))[1][0]

    @pytest.mark.parametrize("door", ["pandas", "dask"])
    def test_two_spellings_of_a_family_or_a_role(self, door, tmp_path):
        table = sibs().assign(role=["half sib", "half_sib", "unknown"] * 12)
        table["family"] = ("nest " + table["family"].astype(str)).replace("nest 12", "nest1.")
        options = {"family": "family", "role": "role", "traits": "y"}
        roles, unknown, families = heard(mfam.from_long, DOORS[door](table, tmp_path), **options)[1]
        assert "'half sib', 'half_sib'" in roles
        assert "'unknown' counts as a role" in unknown
        assert "'nest 1', 'nest1.'" in families


class TestUnknownLevels:
    @pytest.mark.parametrize(
        "word",
        [
            "unknown",
            "?",
            "-",
            "-9",
            "999",
            "Not recorded",
            "(Missing)",
            "Not stated",
            "unspecified",
        ],
    )
    def test_it_is_named_and_either_remedy_works(self, word):
        table = COWS.assign(herd=COWS["herd"].astype(str).mask(COWS["herd"] > 8, word))
        (warning,) = long(table, categorical="herd")[1]
        assert warning.startswith(f"{word!r} counts as one level of 'herd', with 36 rows.")
        for missing, n_levels in ((word, 8), ([], 9)):
            assert f"na_values={ {'herd': missing} }" in warning
            families, warnings = long(table, categorical="herd", na_values={"herd": missing})
            assert (warnings, families.to_pandas()["herd"].nunique()) == ([], n_levels)

    @pytest.mark.parametrize(
        "levels", [["none", "low", "high"], ["-", "+", "++"], ["+", "+/-", "none/mild"], [-1, 0, 1]]
    )
    def test_real_levels_pass(self, levels):
        assert not long(COWS.assign(diet=levels * 60), categorical="diet")[1]

    def test_an_unknown_sex_can_be_a_level(self, save, capsys):
        table = COWS.assign(sex=np.array(["F", "M", "unknown"])[COWS["cow"] % 3])
        with pytest.warns(DataWarning, match=r"Left out 60 of.*na_values=\{'sex': \[\]\}"):
            mfam.mixed_model(pedigree(table)[0], "E", adjust="sex")
        kept = pedigree(table, na_values={"sex": []})[0].to_pandas()["sex"].value_counts()
        assert kept.to_dict() == {"female": 60, "male": 60, "unknown": 60}
        flags = "--id cow --father sire --traits milk --repeats keep --adjust sex --na-values sex="
        assert main(["heritability", str(save(table.to_csv())), *flags.split()]) == 0
        assert "Left out" not in "".join(capsys.readouterr())


class TestZygosities:
    @pytest.mark.parametrize(
        "doubt",
        [
            "MZ?",
            "MZ/DZ",
            "mz or dz",
            "DZ (probably)",
            "MZ unsure",
            "MZ 50/50",
            "MZ (0.55)",
            "MZOS",
            "MZ (M/F)",
        ],
    )
    def test_a_doubt_is_left_out_and_named(self, doubt):
        table = PAIRS.assign(zyg=[doubt, doubt, *PAIRS.zyg[2:]])
        families, (warning,) = heard(wide, table)
        assert len(families) == 118
        assert f"2 rows whose 'zyg' is {doubt!r}" in warning
        assert len(wide(table, identical=["MZf", doubt])) == 120

    @pytest.mark.parametrize(
        "kind",
        ["MZFF", "mz_m", "MZ female", "DZ opposite-sex", "DZOS", "MZ1", "MZ same sex", "DZ (M/F)"],
    )
    def test_a_kind_of_pair_is_kept(self, kind):
        assert len(wide(PAIRS.assign(zyg=[kind, *PAIRS.zyg[1:]]))) == 120

    def test_a_labelled_one_goes_by_its_code_or_its_label(self, tmp_path):
        labels = {"zyg": {1: "two eggs", 2: "one egg"}}
        path = str(tmp_path / "a.sav")
        pyreadstat.write_sav(PAIRS.assign(zyg=[2, 1] * 60), path, variable_value_labels=labels)
        for identical, fraternal in ((2, 1), ("one egg", "1")):
            found = wide(path, identical=identical, fraternal=fraternal)
            assert found.to_pandas()["x"].tolist() == wide().to_pandas()["x"].tolist()
        with pytest.raises(mfam.InputError, match="both name 'one egg'"):
            wide(path, identical=2, fraternal="one egg")


class TestSurveyCodes:
    @pytest.mark.parametrize("codes", [[-7, -4, -3, -2, -1], [98, 99]])
    def test_a_spike_shows_beside_real_values(self, codes):
        rng, table = np.random.default_rng(0), sibs(3000)
        real = (116 + (table["y"] - 50) * 22 / 3).round()
        real[:30] = np.linspace(0, 45, 30).round()
        y = real.mask(rng.random(9000) < 0.2, rng.choice(codes, 9000))
        options = {"family": "family", "traits": "y"}
        assert not heard(mfam.from_long, table.assign(y=real), **options)[1]
        (warning,) = heard(mfam.from_long, table.assign(y=y), **options)[1]
        assert f"{codes[-2]} and {codes[-1]} stand out, as a spike, from the rest" in warning
        assert warning.startswith(f"The values {codes[0]}")
        families = mfam.from_long(table.assign(y=y), na_values=codes, **options)
        assert sib_sib(families) == pytest.approx(anova(table["family"], y.mask(y.isin(codes))))

    @pytest.mark.parametrize("mean", [-4, 0, 2, 88])
    def test_whole_numbers_among_decimals_pass(self, mean):
        y = sibs(1000)["y"] - 50 + mean
        table = sibs(1000).assign(y=y.mask(y.index % 2 == 0, y.round()))
        assert not heard(mfam.from_long, table, family="family", traits="y")[1]

    @pytest.mark.parametrize(
        ("mean", "sd", "ends", "code"),
        [(170, 40, (1, 400), code) for code in (-10, 0, 666)]
        + [(3, 1, (1, 5), code) for code in (-1, 8)],
    )
    def test_a_spike_that_stands_apart_needs_no_known_code(self, mean, sd, ends, code):
        table, options = sibs(1000), {"family": "family", "traits": "y"}
        real = (mean + (table["y"] - 50) * sd / 3).round().clip(*ends)
        assert not heard(mfam.from_long, table.assign(y=real), **options)[1]
        table["y"] = real.mask(table.index % 20 == 0, code)
        (warning,) = heard(mfam.from_long, table, **options)[1]
        assert warning.startswith(f"The value {code} stands")
        assert not heard(mfam.from_long, table, na_values=code, **options)[1]

    @pytest.mark.parametrize(
        "shape",
        [
            pytest.param(lambda z: (z > 0) * np.ceil(np.exp(1 + z / 2)) * 5, id="cigarettes"),
            pytest.param(lambda z: (z > -2) * (135 + 50 * z).round(), id="ridge counts"),
            pytest.param(lambda z: np.exp(z).clip(max=8), id="a ceiling"),
            pytest.param(lambda z: z.clip(min=-1.2).round(2), id="a limit of detection"),
            pytest.param(lambda z: 10 * 2 ** (2 + 1.5 * z).round().clip(0, 6), id="titres"),
        ],
    )
    def test_true_heaps_pass(self, shape):
        table = pd.DataFrame({"id": range(3000)})
        table["y"] = shape(np.random.default_rng(0).normal(size=3000))
        assert not heard(mfam.from_long, table, id="id", traits="y")[1]


class TestColumnsOfOneCovariate:
    SCHOOLS = np.arange(120) % 7

    @pytest.fixture(params=["twins", "wide"])
    def read(self, request):
        def read(first, second):
            table = PAIRS.assign(c1=first, c2=second)
            if request.param == "twins":
                return heard(wide, table, covariates="c")
            members = [{"child": [{name: f"{name}{n}"} for n in "12"]} for name in "xc"]
            return heard(mfam.from_wide, table, roles=members[0], covariates=members[1])

        return read

    def test_two_spellings(self, read):
        first = [f"School {n}" for n in self.SCHOOLS]
        assert not read(first, first[::-1])[1]
        (warning,) = read(first, np.char.lower(first))[1]
        assert warning.startswith("Columns 'c1', 'c2' have values that differ only in spelling")

    def test_sexes_in_two_cases_are_one(self, read):
        families, warnings = read(["F", "M"] * 60, ["f", "m"] * 60)
        assert (set(families.to_pandas()["c"]), warnings) == ({"f", "m"}, [])

    @pytest.mark.parametrize("second", [[1, 2], ["female", "male"]])
    def test_two_codings(self, read, second):
        (warning,) = read(["F", "M"] * 60, second * 60)[1]
        assert "The columns of the covariate 'c' are not coded alike" in warning

    def test_an_empty_column_and_a_single_level_pass(self, read):
        assert not read(["F", "M"] * 60, np.nan)[1]
        assert not read("elder", "younger")[1]

    def test_clock_times_and_spans_get_one_unit(self, read):
        hours = self.SCHOOLS + 4
        found, warnings = read([f"{h}:00" for h in hours], pd.to_timedelta(hours, "h"))
        assert not warnings
        pd.testing.assert_frame_equal(found.to_pandas(), read(*[3600 * hours] * 2)[0].to_pandas())
