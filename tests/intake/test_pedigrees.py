"""Pedigrees, and the files of PLINK, Merlin and SOLAR."""

import io

import numpy as np
import pandas as pd
import pytest

import mfam
from mfam import DataWarning, InferenceWarning, InputError
from mfam.reduction.prepare import prepare_study
from tests.intake.common import values_of
from tests.studies import numbers, random_table

TRAITS = dict.fromkeys(("mother", "father", "child"), ("x", "y"))
LONG = random_table(3, 20, TRAITS, absent=0).round(3)
LONG.loc[5, "y"] = np.nan
#: The same people as a pedigree. Their IDs repeat from one family to the next.
PEOPLE = pd.DataFrame(
    {
        "FID": LONG["family"],
        "IID": "p" + (LONG.groupby("family").cumcount() + 1).astype(str),
        "PAT": np.where(LONG["role"] == "child", "p2", "0"),
        "MAT": np.where(LONG["role"] == "child", "p1", "0"),
        "SEX": LONG["role"]
        .map({"mother": 2, "father": 1})
        .fillna(1 + LONG.index.to_series() % 2)
        .astype(int),
    }
).join(LONG[["age", "x", "y"]])
LINKS, KEYS = ["FID", "IID", "PAT", "MAT", "SEX"], ["FID", "IID"]


def text(table, **options):
    return table.to_csv(**{"index": False, "sep": " ", "na_rep": "NA", **options})


def pedigree(rows, **options):
    table = pd.read_csv(io.StringIO(rows), sep=" ", names=["id", "dad", "mum", "x"], dtype=str)
    return mfam.from_pedigree(table, id="id", father="dad", mother="mum", traits="x", **options)


def sibships(families):
    return sorted(values_of(families).groupby(level=0)["x"].agg(sorted))


def _table(save):
    columns = {"id": "IID", "father": "PAT", "mother": "MAT", "family": "FID"}
    return mfam.from_pedigree(PEOPLE[::-1], **columns, traits=["x", "y"], covariates="age")


def _fam(save):
    fam = save(text(PEOPLE[LINKS].assign(p=-9), header=False, lineterminator="\r\n"), "a.fam")
    measures = save(text(PEOPLE[[*KEYS, "x", "y"]][::-1], sep="\t", na_rep="-9"), "a.pheno")
    return mfam.read_plink(fam, measures, covariate_file=save("#" + text(PEOPLE[[*KEYS, "age"]])))


def _psam(save):
    table = PEOPLE.assign(SEX=PEOPLE["SEX"].map({1: "M", 2: "F"}))
    table.insert(2, "SID", 0)
    return mfam.read_plink(save("## a comment\n#" + text(table, na_rep="nan")), covariates="age")


def _merlin(save):
    table = PEOPLE.assign(PAT=PEOPLE["PAT"].str.upper())
    for name, value in {"m1": "1/2", "m2": "3/ 4", "sick": 2, "skipped": "a b"}.items():
        table.insert(5, name, value)
    dat = "S2 spare\nA sick\nM m2\nm m1\nC age\n\nT x\nT y\nE\nT ignored\n"
    ped = text(table, header=False, sep="\t", na_rep="x") + "end\nnot a person\n"
    return mfam.read_merlin(save(ped, "a.ped"), save(dat, "a.dat"))


def _solar(save):
    names = {"FID": "famid", "IID": "EGO", "PAT": "Sire", "MAT": "dam"}
    table = PEOPLE.rename(columns=names).replace({"Sire": {"0": ""}})
    links = save(text(table.iloc[:, :5], sep=","), "a.ped")
    measures = table.drop(columns=["Sire", "dam"]).rename(columns={"EGO": "id"})
    measures = save(text(measures, sep=",", na_rep=" "), "a.phen")
    return mfam.read_solar(links, measures, traits=["x", "y"], covariates="age")


@pytest.mark.parametrize("read", [_table, _fam, _psam, _merlin, _solar])
def test_one_study_in_every_format_gives_one_result(save, read):
    table = LONG.assign(sex=PEOPLE["SEX"].map({1: "male", 2: "female"}))
    long = mfam.from_long(
        table, family="family", role="role", traits=TRAITS, covariates=["age", "sex"]
    )
    fits = [mfam.estimate(families, adjust=["age", "sex"]) for families in (read(save), long)]
    pd.testing.assert_frame_equal(*map(numbers, fits), atol=1e-12)
    assert fits[0].slopes("child").covariate.values.tolist() == ["age", "sex[male]"]


HALF_SIBS = "a F M 1\nb F M 2\nc G M 3\nd 0 M 4\ne NA M 5\nh F N 6\ni F 0 7\nM 0 0 8"


class TestSibships:
    def test_both_parents_make_one_and_need_no_rows(self):
        families = pedigree(HALF_SIBS)
        assert sibships(families) == [[1, 2], [3], [4], [5], [6], [7]]
        assert list(families.ids)[:3] == ["F x M", "G x M", "? x M (d)"]
        assert values_of(families, "mother")["x"].tolist() == [8] * 4
        assert "3 children have an unknown parent, and each is a family of one." in families.notes

    def test_by_one_parent(self):
        families = pedigree(HALF_SIBS, by="mother")
        assert sibships(families) == [[1, 2, 3, 4, 5], [6], [7]]
        assert "1 sibship is known to mix half-sibs" in repr(families)
        assert sibships(pedigree(HALF_SIBS, by="father")) == [[1, 2, 6, 7], [3], [4], [5]]

    def test_a_father_of_only_some_is_not_the_familys(self):
        families = pedigree("a F M 1\nb G M 2\nF 0 0 3", by="mother")
        assert families.roles == ("child",)

    def test_an_fid_is_not_a_sibship(self, save):
        fam = "1 a F M 1 1\n1 b F M 2 2\n1 c G N 0 3\n2 a F M 1 4\n"
        families = mfam.read_plink(save(fam))
        assert list(families.ids) == ["1:F x M", "1:G x N", "2:F x M"]
        assert families.traits == {"child": ("PHENO1",)}

    def test_a_parent_spelled_in_two_ways_draws_a_warning(self):
        with pytest.warns(DataWarning, match="spelled nearly alike: '07' and '7'"):
            pedigree("7 1 2 1\n8 07 3 2")

    def test_who_is_left_out_is_counted(self):
        families = pedigree("a F M 1\nb F M NA\nc G N NA\nloner 0 0 2")
        assert "1 measured individual has no known parent" in repr(families)
        with pytest.warns(DataWarning, match="Left out 1 of the pedigree's 2 measured individuals"):
            prepare_study(families._data)
        assert "Left out 2 children with no trait measured." in families.notes
        assert "Left out 1 sibship with no measured child or couple." in families.notes

    def test_generations_share_a_cluster_and_the_fit_says_so(self):
        rng, rows = np.random.default_rng(0), []
        for n in range(40):
            kin = [("a", "F", "M"), ("b", "F", "M"), ("c", "a", "W"), ("d", "a", "W")]
            rows += [f"{i}{n} {f}{n} {m}{n} {rng.normal()}" for i, f, m in kin]
        families = pedigree("\n".join(rows))
        assert "Families form 40 clusters." in repr(families)
        with pytest.warns(InferenceWarning, match="assume independent.*40 individuals.*'sandwich'"):
            mfam.estimate(families)
        assert mfam.estimate(families, covariance="sandwich").intraclass().n_families == 80

    def test_depth_needs_no_recursion(self):
        n = 20_000
        table = {"id": range(1, n + 1), "dad": range(n), "mum": [0] * n, "x": np.sin(range(n))}
        assert (
            len(mfam.from_pedigree(table, id="id", father="dad", mother="mum", traits="x")) == n - 1
        )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a F M 1\nb F M 2\na F M 3", "1 ID has more than one row: 'a'"),
        (
            "a b M 1\nb c M 2\nc a M 3\nd a M 4",
            "3 individuals are their own ancestor: 'a', 'b', 'c'",
        ),
        ("a a M 1", "own ancestor: 'a'"),
        ("a F M 1\nb M N 2", "both as a father and as a mother: 'M'"),
        ("a F M 1\nNA F M 2", "row 1, column 'id': the ID is missing"),
    ],
)
def test_impossible_pedigrees(rows, message):
    with pytest.raises(InputError, match=message):
        pedigree(rows)


class TestPhenotypes:
    ROWS = "007 F M NA\n008 F M NA\n9 F M NA"

    def test_a_poor_match_shows_both_sides(self):
        with pytest.warns(DataWarning, match="1 of the 3 individuals.*'7', '8'.*'007', '008'"):
            pedigree(self.ROWS, phenotypes={"id": [7, 8, 9], "x": [1, 2, 3]})
        with pytest.raises(InputError, match="0 of the 2 individuals"):
            pedigree(self.ROWS, phenotypes={"id": [7, 8], "x": [1, 2]})

    def test_a_person_has_one_row(self):
        with pytest.raises(InputError, match="In phenotypes, 1 ID has more than one row: '9'"):
            pedigree(self.ROWS, phenotypes={"id": [9, 9], "x": [1, 2]})

    def test_repeating_ids_need_their_families(self, save):
        with pytest.raises(InputError, match="no family column to tell them apart"):
            mfam.read_plink(save("1 a F M 1\n2 a F M 1\n"), save("IID x\na 1\n", "p"))

    @pytest.mark.parametrize(
        ("codes", "roles"),
        [
            (["M", "Fem", "f"], ("female", "male")),
            ([1, 2, 2], ("female", "male")),
            (["1.0", "2.0", "2.0"], ("female", "male")),
        ],
    )
    def test_sex_is_translated_only_if_its_coding_is_plain(self, codes, roles):
        phenotypes = {"id": ["007", "008", "9"], "x": [1, 2, 3], "Sex": codes}
        assert pedigree(self.ROWS, phenotypes=phenotypes).split("child", "sex").roles == roles

    def test_an_unclear_coding_of_sex_is_named_and_kept(self):
        phenotypes = {"id": ["007", "008", "9"], "x": [1, 2, 3], "Sex": [0, 1, 1]}
        with pytest.warns(DataWarning, match="Cannot tell female from male.*'0', '1'"):
            families = pedigree(self.ROWS, phenotypes=phenotypes)
        assert families.split("child", "sex").roles == ("0", "1")

    def test_a_female_father_draws_a_warning(self, save):
        with pytest.warns(DataWarning, match="sex of 1 father is not that of a father: '1:F'"):
            mfam.read_plink(save("1 a F M 1 1\n1 F 0 0 2 2\n"))


class TestFormats:
    FAM = "1 a F M 1 -9\n1 b F M 2 -9\n1 c F M 2 -9\n"

    def plink(self, save, phenotypes, **options):
        return values_of(mfam.read_plink(save(self.FAM), save(phenotypes, "p"), **options))

    def test_without_a_header_the_first_row_is_a_person(self, save):
        assert self.plink(save, "1 a 0 5\n1 b 1 6\n1 c 3 7\n")["PHENO1"].tolist() == [0, 1, 3]

    @pytest.mark.parametrize("header", ["FID IID", "#FID IID", "IID", "#IID"])
    def test_headers(self, save, header):
        family = "1 " * ("FID" in header)
        found = self.plink(save, f"{header} x\n{family}a 1\n{family}b -9\n{family}c 2\n")
        assert found["x"].tolist() == [1, 2]

    def test_minus_nine_among_its_like_is_refused(self, save):
        phenotypes = "IID x\na -9\nb -8.5\nc -12\n"
        with pytest.raises(InputError, match="-9 among other values between -10 and -8"):
            self.plink(save, phenotypes)
        assert self.plink(save, phenotypes, na_values="NA")["x"].tolist() == [-9, -8.5, -12]

    @pytest.mark.parametrize(
        "table", ["fid iid 2019\n1 a 5\n", "2019;IID\n5;a\n", "A title\n\nIID,2019\na,5\n"]
    )
    def test_a_header_in_another_form_is_not_a_person(self, save, table):
        assert self.plink(save, table)["2019"].tolist() == [5]

    def test_merlins_missing_values(self, save):
        ped = "".join(f"1 {n} F M m {v}\n" for n, v in enumerate(["x", -99.999, "lost", 0, -1], 1))
        with pytest.warns(DataWarning, match="1 cell of text in 'x', such as 'lost'"):
            assert sibships(mfam.read_merlin(save(ped), save("T x", "d"))) == [[-1, 0]]

    @pytest.mark.parametrize(
        ("dat", "message"),
        [
            ("T x\nM m", "row 1 has 6 fields, not 8"),
            ("Q x", "row 1 is 'Q x'"),
            ("S999999999", "limit"),
        ],
    )
    def test_a_dat_that_does_not_fit(self, save, dat, message):
        with pytest.raises(InputError, match=message):
            mfam.read_merlin(save(self.FAM), save(dat, "d"), traits="x")

    def test_identical_twins_are_marked(self, save):
        ped = "1 a F M 1 1 5\n1 b F M 1 1 6\n1 c F M 1 2 7\n1 d F M 1 2 8\n1 e F M 1 0 7\n"
        links = save("ID,FA,MO,MZTWIN\na,F,M,1\nb,F,M,1\nc,F,M,0\nd,F,M,\n", "links")
        for families in (
            mfam.read_merlin(save(ped), save("Z twin\nT x", "d")),
            mfam.read_solar(links, save("ID,x\na,1\nb,2\n", "p"), traits="x"),
        ):
            assert families._data.pedigree_data.pedigree.twin[:4].tolist() == [0, 0, -1, -1]

    def test_in_solar_only_a_blank_is_missing(self, save):
        links = save("ID,FA,MO\na,F,M\nb,F,M\n")
        with pytest.raises(InputError, match="'NA' is not a number"):
            mfam.read_solar(links, save("ID,x\na,1\nb,NA\n", "p"), traits="x")
        with pytest.raises(InputError, match="no column FA or SIRE"):
            mfam.read_solar(save("ID,x\na,1\n", "p"), links, traits="x")
