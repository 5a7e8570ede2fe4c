"""Each kind of silent misread, through every kind of table in which it can occur."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from pytest import approx  # noqa: PT013

import mfam
from mfam import InputError
from tests.intake.doors import DOORS, IN_MEMORY, anova, heard, sib_sib, sibs

SIBS = sibs()
CLEAN = anova(SIBS["family"], SIBS["y"])
every_door = pytest.mark.parametrize("door", DOORS)
in_memory = pytest.mark.parametrize("door", IN_MEMORY)


@pytest.fixture
def through(door, tmp_path):
    return lambda table: DOORS[door](table, tmp_path)


@pytest.fixture
def long(through):
    def read(table, **options):
        options = {"family": "family", "traits": "y", **options}
        return heard(mfam.from_long, through(table), **options)

    return read


@pytest.fixture
def pedigree(through):
    def read(table, **options):
        options = {"id": "id", "father": "sire", "mother": "dam", "traits": "y", **options}
        return heard(mfam.from_pedigree, through(table), **options)

    return read


def herd(sires):
    """The sibships as the calves of these sires, each with a dam of its own."""
    names = {"id": SIBS.index + 1000, "sire": sires, "dam": SIBS.index + 2000}
    return pd.DataFrame(names).assign(y=SIBS["y"])


class TestMissingCodes:
    @every_door
    def test_they_are_named_and_the_remedy_works(self, long):
        table = SIBS.assign(y=SIBS["y"].mask(SIBS.index == 4, -3).mask(SIBS.index == 20, -7))
        (warning,) = long(table)[1]
        assert warning.startswith("The values -7 and -3 stand far from the rest of 'y'")
        families, warnings = long(table, na_values=[-3, -7])
        assert not warnings
        assert sib_sib(families) == approx(anova(table["family"], table["y"].where(table["y"] > 0)))

    @pytest.mark.parametrize("door", ["pandas"])
    @pytest.mark.parametrize("code", [-1, -4, -8, -98, -998, 97, 888, 998, 0, 431.5])
    def test_they_are_judged_by_distance(self, long, code):
        (warning,) = long(SIBS.assign(y=SIBS["y"].mask(SIBS.index == 4, code)))[1]
        assert f"The value {code} stands far" in warning

    @every_door
    def test_a_third_of_the_table_may_be_the_code(self, long):
        (warning,) = long(SIBS.assign(y=SIBS["y"].mask(SIBS.index >= 24, -999)))[1]
        assert "The value -999 stands far" in warning

    @every_door
    def test_in_single_precision(self, long):
        y = SIBS["y"].mask(SIBS.index == 4, -99.9).astype("float32")
        assert "The value -99.9 stands far" in long(SIBS.assign(y=y))[1][0]
        families, warnings = long(SIBS.assign(y=y), na_values=-99.9)
        assert not warnings
        assert sib_sib(families) == approx(anova(SIBS["family"], y.where(y > 0)), abs=1e-6)

    @in_memory
    def test_in_a_covariate(self, long):
        table = SIBS.assign(age=np.where(SIBS.index == 4, 999, 20 + SIBS.index % 17))
        assert "999 stands far from the rest of 'age'" in long(table, covariates="age")[1][0]
        families, warnings = long(table, covariates="age", na_values={"age": 999})
        assert (warnings, families.to_pandas()["age"].isna().sum()) == ([], 1)

    @every_door
    def test_for_a_column_that_is_not_there(self, long):
        with pytest.raises(InputError, match="Unknown column 'yy' in na_values="):
            long(SIBS, na_values={"yy": -9})

    @every_door
    def test_a_code_in_a_run_of_ids_is_an_id(self, long):
        assert len(long(SIBS, na_values=9)[0]) == 12


class TestPlaceholders:
    @every_door
    def test_for_a_family(self, long):
        table = SIBS.assign(family=SIBS["family"].mask(SIBS["family"] > 9, 0))
        (warning,) = long(table)[1]
        assert "'0' looks like a placeholder, and makes relatives of 9 individuals" in warning
        assert "na_values={'family': '0'} and no_family='drop'" in warning
        families, warnings = long(table, na_values={"family": "0"}, no_family="drop")
        assert not warnings
        assert "Left out 9 rows in role 'child' with no family ID." in families.notes
        assert sib_sib(families) == approx(anova(SIBS["family"][:27], SIBS["y"][:27]))

    @pytest.mark.parametrize("door", ["text"])
    @pytest.mark.parametrize("word", ["0", "-9", "?", "UNK", "None", "unknown", "-", "9999"])
    def test_in_any_spelling(self, long, pedigree, word):
        names = ("s" + SIBS["family"].astype(str)).mask(SIBS.index > 31, word)
        assert f"{word!r} looks like a placeholder" in long(SIBS.assign(family=names))[1][0]
        warnings = pedigree(herd(names), by="father")[1]
        assert [f"{word!r} in column 'sire'" in w for w in warnings] == [True] * (word != "0")

    @in_memory
    def test_for_a_parent(self, pedigree):
        table = herd(SIBS["family"].astype(str).mask(SIBS["family"] > 9, "unknown"))
        (warning,) = pedigree(table, by="father")[1]
        assert "one parent of 9 children. If it means unknown, give na_values={'sire': " in warning
        families, warnings = pedigree(table, by="father", na_values={"sire": "unknown"})
        assert not warnings
        assert sib_sib(families) == approx(anova([*SIBS["family"][:27], *range(20, 29)], SIBS["y"]))

    @in_memory
    @pytest.mark.parametrize("unknown", ["NA", -9])
    def test_na_values_adds_to_the_unknown_parents(self, pedigree, unknown):
        sires = SIBS["family"].astype(type(unknown)).mask(SIBS["family"] > 9, unknown)
        families, warnings = pedigree(herd(sires), by="father", na_values=-9)
        assert (len(families), warnings) == (9 + 9, [])

    @every_door
    def test_a_family_numbered_zero_is_none(self, long):
        assert not long(SIBS.assign(family=SIBS["family"] - 1))[1]

    @every_door
    def test_ids_that_differ_in_case(self, long):
        names = np.repeat([*"abcdefghijk", "A"], 3)
        assert "differ only in spelling, and they are kept apart: 'a', 'A'" in "".join(
            long(SIBS.assign(family=names))[1]
        )


class TestWhoIsAPerson:
    RINGED = SIBS.assign(ring="r" + SIBS.index.astype(str))
    TWICE = pd.concat([RINGED.assign(y=SIBS["y"] - 1.5), RINGED.assign(y=SIBS["y"] + 1.5)[::-1]])

    @every_door
    def test_repeated_records_are_refused_or_averaged(self, long):
        with pytest.raises(InputError, match=r"has a row in this family already.*repeats='mean'"):
            long(self.TWICE, id="ring")
        families, warnings = long(self.TWICE, id="ring", repeats="mean")
        assert (sib_sib(families), warnings) == (approx(CLEAN), [])
        assert "Averaged away 36 rows in role 'child' that repeat an individual." in families.notes

    @in_memory
    def test_likewise_in_a_pedigree(self, pedigree, door):
        table = self.TWICE.rename(columns={"ring": "id", "family": "dam"})
        options = {"father": None, "by": "mother"}
        with pytest.raises(InputError, match="36 IDs have more than one row"):
            pedigree(table, **options)
        assert sib_sib(pedigree(table, repeats="mean", **options)[0]) == approx(CLEAN)

    @every_door
    def test_rows_entered_twice(self, long):
        (warning,) = long(pd.concat([SIBS, SIBS[::4]]))[1]
        assert "9 of 45 rows repeat the values of another in the same family" in warning

    @in_memory
    @pytest.mark.parametrize("family", ["family", None])
    def test_pairs_entered_in_both_orders(self, through, family):
        pairs = pd.DataFrame({"family": range(18), "a": SIBS["y"][::2], "b": [*SIBS["y"][1::2]]})
        both = pd.concat([pairs, pairs.rename(columns={"a": "b", "b": "a"})], ignore_index=True)
        options = {"family": family, "roles": {"twin": [{"y": "a"}, {"y": "b"}]}}
        assert not heard(mfam.from_wide, through(pairs), **options)[1]
        (warning,) = heard(mfam.from_wide, through(both), **options)[1]
        assert "entered twice" in warning

    @every_door
    def test_a_key_of_two_columns(self, long):
        table = SIBS.assign(year=2020 + SIBS["family"] % 2, nest=(SIBS["family"] + 1) // 2)
        assert sib_sib(long(table, family=["year", "nest"])[0]) == approx(CLEAN)

    @every_door
    def test_rows_with_no_family(self, long):
        table = SIBS.assign(family=SIBS["family"].mask(SIBS.index > 31))
        with pytest.raises(InputError, match=r"family ID is missing.*no_family='alone'"):
            long(table)
        alone = anova([*SIBS["family"][:32], 21, 22, 23, 24], SIBS["y"])
        assert sib_sib(long(table, no_family="alone")[0]) == approx(alone)

    @every_door
    def test_roles_that_were_not_asked_for(self, long):
        table = SIBS.assign(who=["Mother", "child 1", "child 2"] * 12)
        (warning,) = long(table)[1]
        assert "Column 'who' holds 'child', 'mother'" in warning
        assert warning.endswith("Give role='who'.")
        assert not long(SIBS.assign(who=["son", "son", "daughter"] * 12))[1]

    @every_door
    def test_a_trait_with_two_values(self, long):
        (warning,) = long(SIBS.assign(y=(SIBS["y"] > 50).astype(int)))[1]
        assert warning.startswith("Trait 'y' has only two values")

    def test_a_person_in_two_families_makes_them_one_cluster(self):
        table = self.RINGED.assign(ring=self.RINGED["ring"].replace("r3", "r0"))
        families = mfam.from_long(table, family="family", id="ring", traits="y")
        assert "Families form 11 clusters." in repr(families)
        afresh = mfam.from_long(SIBS.assign(n=SIBS.index % 3), family="family", id="n", traits="y")
        assert "cluster" not in repr(afresh)

    def test_sires_that_fill_half_the_rows_link_their_families(self):
        role = np.array(["father", "child"] * 20)
        ids = np.where(role == "father", np.arange(40) // 8, np.arange(100, 140))
        table = sibs(20, 2).assign(role=role, id=ids)
        columns = {"family": "family", "role": "role", "id": "id", "traits": "y"}
        assert "Families form 5 clusters." in repr(mfam.from_long(table, **columns))
        (warning,) = heard(mfam.from_long, table.replace({"id": {101: 0}}), **columns)[1]
        assert warning.startswith("1 ID stands in two roles of one family")

    def test_a_large_table_is_judged_by_a_sample_and_by_its_extremes(self):
        table = sibs(5000).assign(y=lambda t: t["y"].mask(t.index == 7777, -9))
        far, twice = heard(mfam.from_long, pd.concat([table, table]), family="family", traits="y")[
            1
        ]
        assert "-9 stands far" in far
        assert twice.endswith("(Counted in a sample.)")


class TestPedigrees:
    @in_memory
    def test_one_parent_column(self, pedigree):
        dams = pd.DataFrame({"id": range(1, 13), "dam": 0, "y": sibs(12, 1, seed=1)["y"]})
        table = pd.concat([dams, herd(0).assign(dam=SIBS["family"]).drop(columns="sire")])
        families, warnings = pedigree(table, father=None, by="mother")
        assert (families.roles, warnings) == (("mother", "child"), [])
        assert sib_sib(families) == approx(CLEAN)

    @in_memory
    def test_plants_that_are_both_parents(self, pedigree):
        table = herd(SIBS["family"]).assign(dam=SIBS["family"] % 12 + 1)
        with pytest.raises(InputError, match="hermaphrodites=True"):
            pedigree(table)
        assert sib_sib(pedigree(table, hermaphrodites=True)[0]) == approx(CLEAN)

    @in_memory
    def test_phenotypes_under_another_name(self, through):
        table = herd(SIBS["family"])
        measures = through(table[["id", "y"]].rename(columns={"id": "tag"})[::-1])
        options = {"id": "id", "father": "sire", "by": "father", "phenotype_id": "tag"}
        families = mfam.from_pedigree(
            table[["id", "sire"]], phenotypes=measures, traits="y", **options
        )
        assert sib_sib(families) == approx(CLEAN)

    @in_memory
    def test_twins_alone(self, pedigree):
        table = sibs(20, 2).assign(id=range(1, 41))
        families, warnings = pedigree(table, father=None, mother=None, twins="family")
        assert (sib_sib(families), warnings) == (approx(anova(table["family"], table["y"])), [])
        assert mfam.estimate_relatives(families).summary()["n_pairs"].tolist() == [20]

    @pytest.mark.parametrize("door", ["pandas"])
    def test_a_zygosity_is_no_mark_of_a_pair(self, pedigree):
        table = herd(SIBS["family"]).assign(zyg=np.where(SIBS["family"] > 6, "MZ", "DZ"))
        with pytest.raises(InputError, match=r"different fathers.*a value of its own"):
            pedigree(table, twins="zyg")
        (warning,) = pedigree(table, father=None, mother=None, twins="zyg")[1]
        assert "'MZ' in column 'zyg' makes identical twins of 18 individuals" in warning

    @pytest.mark.parametrize("door", ["pandas"])
    def test_a_trait_that_nobody_has(self, pedigree):
        with pytest.raises(InputError, match="Nobody has a value of 'y'"):
            pedigree(herd(1).assign(y=np.nan))


class TestTypes:
    @pytest.mark.parametrize("door", [door for door in DOORS if door != "text"])
    def test_a_stored_number_is_never_parsed_again(self, long):
        table = SIBS.assign(y=(SIBS["y"] / 10).round(3))
        assert sib_sib(long(table, decimal=",")[0]) == approx(CLEAN)

    @pytest.mark.parametrize("door", ["pandas", "excel"])
    def test_even_beside_text(self, long):
        cells = [str(y).replace(".", ",") if n == 5 else y for n, y in enumerate(SIBS["y"] / 10)]
        assert sib_sib(long(SIBS.assign(y=cells), decimal=",")[0]) == approx(CLEAN)

    @every_door
    def test_one_odd_decimal_mark_is_named(self, long):
        cells = (SIBS["y"] / 10).map("{:.3f}".format).mask(SIBS.index == 5, "4,87")
        with pytest.raises(InputError, match=r"'4,87' and others .* different decimal marks"):
            long(SIBS.assign(y=cells))

    @in_memory
    @pytest.mark.parametrize("kind", ["datetime", "date"])
    def test_a_date_is_a_number_of_days(self, long, kind):
        days = np.random.default_rng(0).integers(19_000, 19_400, len(SIBS))
        seen = pd.Series(pd.to_datetime(days, unit="D")).mask(SIBS.index == 7)
        table = SIBS.assign(
            seen=seen if kind == "datetime" else seen.dt.date.where(seen.notna(), None)
        )
        found = long(table, covariates="seen")[0].to_pandas()["seen"]
        np.testing.assert_array_equal(found, np.where(SIBS.index == 7, np.nan, days))

    @pytest.mark.parametrize("door", ["text"])
    @pytest.mark.parametrize("layout", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y"])
    def test_a_date_in_text_is_read_if_its_order_is_certain(self, long, layout):
        seen = pd.date_range("2024-01-01", periods=36, freq="5D")
        found = long(SIBS.assign(seen=seen.strftime(layout)), covariates="seen")[0].to_pandas()
        assert found["seen"][3] == (dt.date(2024, 1, 16) - dt.date(1970, 1, 1)).days
        with pytest.raises(InputError, match="could start with the day or with the month"):
            long(SIBS.assign(seen=["01/02/2024", "03/02/2024"] * 18), covariates="seen")

    @in_memory
    def test_a_dash_does_not_make_a_factor_of_a_covariate(self, long):
        table = SIBS.assign(age=[str(20 + n % 4) if n % 3 == 0 else "-" for n in SIBS.index])
        with pytest.raises(InputError, match="column 'age': '-' is not a number"):
            long(table, covariates="age")
        assert long(table, covariates="age", na_values="-")[0].to_pandas()["age"].dtype == float

    @every_door
    def test_a_table_with_no_rows(self, long):
        with pytest.raises(InputError, match=r"no rows of data|Nobody has a value"):
            long(SIBS[:0])

    def test_a_query_that_fails(self):
        query = pl.LazyFrame({"family": [1], "y": ["a"]}).with_columns(pl.col("y").cast(float))
        with pytest.raises(InputError, match="Cannot read the table as a query"):
            mfam.from_long(query, family="family", traits="y")

    def test_too_little_memory(self, save, monkeypatch):
        monkeypatch.setattr(pd, "read_csv", lambda *_, **__: np.empty(2**58))
        with pytest.raises(InputError, match="not enough memory"):
            mfam.from_long(save(SIBS.to_csv()), family="family", traits="y")


class TestWorkbooks:
    @pytest.fixture
    def book(self):
        book = openpyxl.Workbook()
        for row in [list(SIBS), *SIBS.to_numpy().tolist()]:
            book.active.append(row)
        return book

    @pytest.fixture
    def read(self, book, tmp_path):
        def saved(**options):
            book.save(tmp_path / "b.xlsx")
            return mfam.from_long(tmp_path / "b.xlsx", family="family", traits="y", **options)

        return saved

    def test_a_hidden_sheet_is_read_only_by_name(self, book, read):
        old = book.copy_worksheet(book.active)
        old.title, old.sheet_state, old["B2"] = "old", "hidden", 48
        assert (sib_sib(read()), read().notes) == (
            approx(CLEAN),
            ("Read sheet 'Sheet' of 'b.xlsx'.",),
        )
        book.active["B1"] = "y, kg"
        with pytest.raises(InputError, match="'old', is hidden"):
            read()
        assert read(sheet="old").to_pandas()["y"][0] == 48

    @pytest.mark.parametrize("cell", ["#DIV/0!", "=B2+1"])
    def test_an_error_or_a_formula_with_no_result_is_named(self, book, read, cell):
        book.active["B5"] = cell
        with pytest.raises(InputError) as error:
            read()
        assert f"row 5, column 'y': {cell!r} is not a number" in str(error.value)

    def test_cells_that_are_only_formatted_count_for_nothing(self, book, read):
        book.active["XFD1000000"].number_format = "0.00"
        assert sib_sib(read()) == approx(CLEAN)


class TestLinkage:
    def fam(self, save, y=SIBS["y"], sex=1, **more):
        columns = {"fid": SIBS["family"], "id": SIBS.index + 1, "pat": "F", "mat": "M"}
        table = pd.DataFrame(columns | {"sex": sex, "y": y} | more)
        return save(table.to_csv(sep=" ", header=False, index=False), "a.fam")

    def test_zero_is_missing_in_a_case_control_column(self, save):
        status = (1 + (SIBS["y"] > 50)).mask(SIBS.index % 5 == 0, 0)
        path, dat = self.fam(save, status), save("A y\n", "a.dat")
        expected = approx(anova(SIBS["family"], status.replace(0, np.nan)))
        assert sib_sib(heard(mfam.read_plink, path)[0]) == expected
        assert sib_sib(heard(mfam.read_merlin, path, dat, traits="y")[0]) == expected

    @pytest.mark.parametrize("near", [-8, -10, -9.5])
    def test_a_nine_that_could_be_real(self, save, near):
        y = (SIBS["y"] - 50).round().clip(-6).mask(SIBS.index == 0, -9).mask(SIBS.index == 1, near)
        with pytest.raises(InputError, match="it may be a real value"):
            mfam.read_plink(self.fam(save, y))
        families = mfam.read_plink(self.fam(save, y), na_values="NA")
        assert sib_sib(families) == approx(anova(SIBS["family"], y))

    def test_sex_comes_from_the_file_that_has_it(self, save):
        sexes = 1 + SIBS.index % 2
        table = pd.DataFrame({"FID": SIBS["family"], "IID": SIBS.index + 1, "SEX": sexes})
        own = sib_sib(mfam.read_plink(self.fam(save, sex=sexes)), adjust="sex")
        other = mfam.read_plink(
            self.fam(save, sex=0), covariate_file=save(table.to_csv(index=False))
        )
        assert sib_sib(other, adjust="SEX") == approx(own)
        assert own != approx(CLEAN)

    def test_a_parent_with_a_row_under_another_fid(self, save):
        path = save("1 S 0 0 1 4\n1 a S M 1 5\n2 b S N 1 6\n2 c S N 1 8\n")
        (warning,) = heard(mfam.read_plink, path)[1]
        assert "has that ID in another family: '2:S' and '1:S'" in warning

    def test_further_columns_are_passed_over(self, save):
        families = mfam.read_plink(self.fam(save, more=7))
        assert sib_sib(families) == approx(CLEAN)
        assert "Passed over 'PHENO2'" in families.notes[0]
        psam = "#IID PAT MAT pop y\na F M north 1.5\nb F M NONE 2.5\n"
        families = mfam.read_plink(save(psam))
        assert families.traits == {"child": ("y",)}
        assert "Passed over 'pop'" in families.notes[0]

    def test_five_columns(self, save):
        with pytest.raises(InputError, match="has five columns"):
            mfam.read_plink(save("a F M 1 2.5\nb F M 2 3.5\n"))

    @pytest.mark.parametrize("door", ["text", "excel", "pandas"])
    def test_missing_phenotypes_in_any_case(self, save, through):
        y = SIBS["y"].astype(object).mask(SIBS.index == 2, "NAN").mask(SIBS.index == 9, "Na")
        table = pd.DataFrame({"FID": SIBS["family"], "IID": SIBS.index + 1, "y": y})
        families = mfam.read_plink(self.fam(save), through(table))
        assert sib_sib(families) == approx(anova(SIBS["family"], pd.to_numeric(y, errors="coerce")))

    def test_a_dot_is_an_unknown_parent_in_merlin(self, save):
        ped = save("1 F . . m 4\n1 M . . f 3\n1 a F M m 5\n1 b F M f 7\n", "a.ped")
        families = mfam.read_merlin(ped, save("T y\n", "a.dat"))
        assert families.sizes.values.tolist() == [[1, 1, 2]]


@pytest.mark.parametrize("name", mfam.datasets.__all__)
def test_the_bundled_studies_draw_no_warning(name):
    families, warnings = heard(getattr(mfam.datasets, name))
    traits = list(dict.fromkeys(t for own in families.traits.values() for t in own))
    layout = {"family": "family", "role": "role", "ordinal": list(families._data.ordinal)}
    again = heard(mfam.from_long, families.to_pandas(), traits=traits, **layout)
    assert warnings == again[1] == []


def test_simulated_clean_studies_draw_next_to_none():
    from tests.simulations.screening import SCALES, clean_study, complaints

    rng = np.random.default_rng(0)
    studies = [clean_study(scale, n, rng) for scale in SCALES for n in (15, 30, 50, 100, 300) * 2]
    assert sum(bool(complaints(study)) for study in studies) <= len(studies) / 100
