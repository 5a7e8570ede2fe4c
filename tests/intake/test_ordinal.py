"""Traits declared in `ordinal=`, through every constructor."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import mfam
from mfam import InputError
from mfam.cli import arguments, inputs, main
from tests.intake.doors import heard

GRADES = ["none", "mild", "severe"]
CODES = np.random.default_rng(1).integers(0, 3, 60)
STATUS = CODES % 2


def table(y):
    x = np.random.default_rng(2).normal(size=60)
    family = np.arange(60) // 2
    links = {"id": np.arange(60) + 1, "fa": family + 101, "mo": family + 201}
    return pd.DataFrame({"f": family, **links, "g": family % 2, "x": x, "y": y})


def long(data, ordinal="y", **options):
    return mfam.from_long(data, family="f", traits=["x", "y"], ordinal=ordinal, **options)


def pedigree(data, ordinal="y", **options):
    links = {"id": "id", "father": "fa", "mother": "mo"}
    return mfam.from_pedigree(data, **links, traits=["x", "y"], ordinal=ordinal, **options)


def wide(data, ordinal="y"):
    sides = [data[n::2].reset_index(drop=True).add_suffix(str(n)) for n in (0, 1)]
    roles = {"child": [{"x": f"x{n}", "y": f"y{n}"} for n in (0, 1)]}
    return mfam.from_wide(pd.concat(sides, axis=1), roles=roles, ordinal=ordinal)


def solar(data, ordinal="y"):
    return mfam.read_solar(data, data, traits=["x", "y"], ordinal=ordinal)


def codes(families, trait="y"):
    return families.to_pandas()[trait].cat.codes.tolist()


@pytest.mark.parametrize("read", [long, wide, pedigree, solar])
@pytest.mark.parametrize(
    ("y", "order", "names", "expected"),
    [
        (CODES * 5 + 5, None, ["5", "10", "15"], CODES),
        (STATUS == 1, None, ["False", "True"], STATUS),
        (np.array(["no", "yes"])[STATUS], None, ["no", "yes"], STATUS),
        (pd.Categorical.from_codes(CODES, GRADES, ordered=True), None, GRADES, CODES),
        (np.array(GRADES)[CODES], [*GRADES, "dire"], [*GRADES, "dire"], CODES),
        (CODES, [2, 1, 0], ["2", "1", "0"], 2 - CODES),
    ],
)
def test_categories_are_ordered(read, y, order, names, expected):
    families = read(table(y), {"y": order})
    assert families._data.ordinal == {"y": tuple(names)}
    assert codes(families) == list(expected)


def test_files_keep_their_order(tmp_path):
    data = table(pd.Categorical.from_codes(CODES, GRADES, ordered=True))
    data.to_stata(tmp_path / "a.dta")
    data.to_parquet(tmp_path / "a.parquet")
    polars = pytest.importorskip("polars")
    enum = polars.from_pandas(data).cast({"y": polars.String}).cast({"y": polars.Enum(GRADES)})
    for source in (tmp_path / "a.dta", tmp_path / "a.parquet", enum):
        assert long(source)._data.ordinal == {"y": tuple(GRADES)}
        assert codes(long(source)) == list(CODES)


def test_affection_statuses(tmp_path):
    data = table(np.r_[STATUS[:-2] + 1, 0, -9]).assign(f=1, sex=1)
    ped, dat = tmp_path / "a.fam", tmp_path / "a.dat"
    data[["f", "id", "fa", "mo", "sex", "y"]].to_csv(ped, sep=" ", header=False, index=False)
    dat.write_text("A PHENO1\n")
    for read in (
        mfam.read_plink(ped, ordinal="PHENO1"),
        mfam.read_merlin(ped, dat, ordinal="PHENO1"),
    ):
        assert read._data.ordinal == {"PHENO1": ("unaffected", "affected")}
        assert codes(read, "PHENO1") == list(STATUS[:-2])


def test_the_command_takes_an_order(tmp_path):
    table(np.array(GRADES)[CODES]).to_csv(path := tmp_path / "a.csv")
    flags = ["--family", "f", "--traits", "y", "g", "--ordinal", "g", "y=none,mild,severe"]
    families = inputs.read(arguments.parse(["estimate", str(path), *flags]))
    assert families._data.ordinal == {"y": tuple(GRADES), "g": ("0", "1")}


@pytest.mark.parametrize("read", [long, pedigree])
def test_categories_survive_reshaping(read):
    families = read(table(np.array(GRADES)[CODES]), {"y": GRADES}, covariates="g")
    for other in (
        families.select(traits="y"),
        families.drop(families.ids[0]),
        families.split("child", "g").merge(["0", "1"], "sib"),
        families.groupby("g")[0],
        families.transform("rank_normal", "x"),
        pickle.loads(pickle.dumps(families)),
    ):
        assert other._data.ordinal == {"y": tuple(GRADES)}
    assert families.select(traits="x")._data.ordinal == {}
    assert "none ({}) < mild ({}) < severe ({})".format(*np.bincount(CODES)) in repr(families)


@pytest.mark.parametrize(
    ("y", "ordinal", "message"),
    [
        (np.array(GRADES)[CODES], "y", "order of the categories of 'y'"),
        (np.array(GRADES)[CODES], {"y": GRADES[:2]}, "'severe' is not among"),
        (np.array(GRADES)[CODES], (), "is not a number.*ordinal="),
        (CODES, {"y": "012"}, "as a list"),
        (CODES, {"y": [0, 1, 2, "NA"]}, "means missing"),
        (CODES, "g", "Unknown trait 'g'"),
        (["no"] * 60, "y", "only the category 'no'"),
        (np.arange(60), "y", "60 categories"),
    ],
)
def test_bad_declarations_are_refused(y, ordinal, message):
    with pytest.raises(InputError, match=message):
        long(table(y), ordinal)


@pytest.mark.parametrize("repeats", ["mean", "keep"])
def test_a_person_has_one_record(repeats):
    data = table(CODES)
    for read, options in ((long, {"id": "id"}), (pedigree, {})):
        again = data[:1].assign(x=0.5)
        with pytest.raises(InputError, match="1 individual has several records"):
            read(pd.concat([data, again]), repeats=repeats, **options)
        once = read(pd.concat([data, again.assign(y=np.nan)]), repeats=repeats, **options)
        assert once._data.members["child"].values[:, 1].tolist() == list(CODES)


@pytest.mark.parametrize("code", [9, -9, 99])
@pytest.mark.parametrize("y", [STATUS, CODES + 1, np.arange(60) % 5 + 1])
def test_a_missing_code_still_draws_its_warning(y, code):
    with pytest.warns(mfam.DataWarning, match=f"counts '{code}' among its categories"):
        long(table(np.r_[y[:-2], code, code]))


def test_an_undeclared_status_is_a_number_with_a_warning():
    with pytest.warns(mfam.DataWarning, match="ordinal='y'"):
        assert long(table(STATUS), ())._data.ordinal == {}


def test_what_needs_measurements_refuses():
    families, block = long(table(CODES)), ("child", "child")
    for call in (
        mfam.maximum_likelihood,
        mfam.mixed_model,
        mfam.explore,
        lambda f: f.transform("rank_normal"),
        lambda f: mfam.compare_schemes(f, block),
        lambda f: mfam.plot.pairs(f, block),
    ):
        with pytest.raises(InputError, match=r"ordinal trait 'y'.*mfam\.estimate"):
            call(families)
    with pytest.raises(InputError, match="liability scale"):
        long(pytest.importorskip("dask.dataframe").from_pandas(table(CODES), 2))


@pytest.fixture
def labelled(tmp_path):
    def write(y, labels):
        path = str(tmp_path / "a.sav")
        pyreadstat.write_sav(table(y), path, variable_value_labels={"y": labels})
        return path

    return write


@pytest.mark.parametrize(
    ("yes", "no"),
    [
        ("Yes", "No"),
        ("1. yes", "2. no"),
        ("Yes, once", "No"),
        ("(1) Yes", "(2) No"),
        ("1 - Yes", "2 - No"),
        ("1, Yes", "2, No"),
        ("1_Yes", "2_No"),
    ],
)
def test_no_comes_before_yes_whatever_their_codes(labelled, yes, no):
    stored = pd.Categorical.from_codes(1 - STATUS, [yes, no], ordered=True)
    for source in (labelled(2 - STATUS, {1: yes, 2: no}), table(stored)):
        assert long(source)._data.ordinal == {"y": (no, yes)}
        assert codes(long(source)) == list(STATUS)
        assert codes(long(source, {"y": [yes, no]})) == list(1 - STATUS)


@pytest.mark.parametrize(
    "labels",
    [
        {1: "Yes", 2: "No", 3: "Not sure"},
        {1: "Yes", 2: "No", 3: "Weiss nicht"},
        {1: "seldom", 2: "often", 0: "Don't know"},
        {1: "low", 2: "high", 8: "Skipped"},
        {1: "low", 2: "high", 3: "Prefer not to answer"},
        {1: "low", 2: "high", 3: "Don't know/refused"},
        {1: "low", 2: "high", 3: "(3) Not stated"},
    ],
)
def test_a_non_answer_is_named_and_either_remedy_works(labelled, labels):
    *_, (code, label) = labels.items()
    path = labelled(np.r_[STATUS[:-5] + 1, [code] * 5], labels)
    (warning,) = heard(long, path)[1]
    assert f"counts {label!r} among its categories" in warning
    for missing in (code, label):
        assert len(long(path, na_values=missing)._data.ordinal["y"]) == 2
    assert long(path, {"y": list(labels.values())})._data.ordinal["y"] == tuple(labels.values())


@pytest.mark.parametrize(
    "names",
    [
        ["Never", "No, not now", "Yes, sometimes"],
        ["Definitely no", "No", "Yes"],
        ["Very true", "Partly true", "Quite false"],
        ["No known allergy", "Perhaps", "Yes, type unknown"],
    ],
)
def test_answers_that_only_look_like_none(labelled, names):
    families, warnings = heard(long, labelled(CODES + 1, dict(enumerate(names, 1))))
    assert (families._data.ordinal["y"], warnings) == (tuple(names), [])


@pytest.mark.parametrize("names", [["Present", "Absent"], ["Oui", "Non"], ["1", "2"]])
def test_a_rare_lower_category_may_be_the_condition(labelled, names):
    is_ill = np.arange(60) % 6 == 0
    stored = pd.Categorical.from_codes(1 - is_ill, names, ordered=True)
    for source in (labelled(2 - is_ill, dict(enumerate(names, 1))), table(stored)):
        (warning,) = heard(long, source)[1]
        assert f"the commoner category {names[1]!r} counts as the condition" in warning
        assert codes(long(source, {"y": names[::-1]})) == list(is_ill)
    for y in (1 + is_ill, 1 - is_ill):  # 0 stands for absence, however rare that is.
        assert not heard(long, table(y))[1]


def test_an_ordered_categorical_of_numbers_is_judged_by_them():
    y = pd.Categorical(np.r_[CODES[:-2] + 1, 9, 9], ordered=True)
    assert heard(long, table(y))[1] == heard(long, table(np.asarray(y)))[1] != []
    assert codes(long(table(y), na_values=9)) == [*CODES[:-2], -1, -1]


@pytest.mark.parametrize(
    ("labels", "order", "expected"),
    [
        (["0", "1", "2 or more"], [1, 2, 3], CODES),
        (["0", "1", "2 or more"], [0, 1, "2 or more"], CODES),
        (["2", "1", "0"], [3, 2, 1], 2 - CODES),
        (["2", "1", "0"], [0, 1, 2], 2 - CODES),
        (GRADES, ["none", 2, 3], CODES),
    ],
)
def test_a_list_is_of_codes_or_of_labels(labelled, labels, order, expected):
    path = labelled(CODES + 1, dict(enumerate(labels, 1)))
    assert codes(long(path, {"y": order})) == list(expected)


def test_a_list_that_could_be_either_is_refused(labelled):
    with pytest.raises(InputError, match="could be its codes or their labels"):
        long(labelled(CODES + 1, {1: "3", 2: "2", 3: "1"}), {"y": [1, 2, 3]})
    with pytest.raises(InputError, match="'2 or more' is not among"):
        long(labelled(CODES + 1, {1: "0", 2: "1", 3: "2 or more"}), {"y": [0, 1, 3]})


@pytest.mark.parametrize("missing", [[-1], [-9, -8, -1]])
def test_negative_codes_beside_a_status(missing):
    (warning,) = heard(long, table(np.r_[STATUS[len(missing) :], missing]))[1]
    assert f"counts {', '.join(repr(str(code)) for code in missing)} among" in warning


@pytest.mark.parametrize(
    ("names", "is_doubted"),
    [
        (sorted(GRADES), True),
        (["1 day", "10 days", "2 days"], True),
        (["5-10", "<5", ">10"], True),
        (GRADES, False),
        (["mild", "moderate", "severe"], False),
        (["grade 1", "grade 2", "grade 3"], False),
        (["No", "Maybe", "Yes"], False),
    ],
)
def test_codes_that_follow_the_alphabet(labelled, names, is_doubted):
    path = labelled(CODES + 1, dict(enumerate(names, 1)))
    assert ["follow the alphabet" in w for w in heard(long, path)[1]] == [True] * is_doubted
    assert codes(long(path, {"y": names[::-1]})) == list(2 - CODES)


def test_relatives_tell_a_missing_code_from_a_lowest_grade():
    rng, family = np.random.default_rng(0), np.arange(4000) // 2
    liability = rng.normal(size=2000)[family] + rng.normal(size=4000)
    graded = np.digitize(liability, [-1.5, 0.7])
    coded = np.where(rng.random(4000) < 0.15, 0, 1 + (liability > 0.7))

    def warnings(y, **options):
        options |= {"family": "f", "traits": "y", "ordinal": "y"}
        return heard(mfam.from_long, {"f": family, "y": y}, **options)[1]

    assert warnings(graded) == warnings(coded, na_values=0) == []
    assert "'0' is the lowest category, but its relatives lie above" in warnings(coded)[0]
    assert "'3' is the highest category, but its relatives lie below" in warnings(3 - coded)[0]


@pytest.mark.parametrize("command", ["estimate", "relatives", "heritability"])
def test_every_fit_shows_the_categories(labelled, capsys, command):
    links = ["--id", "id", "--father", "fa", "--mother", "mo"]
    path = labelled(2 - STATUS, {1: "Yes", 2: "No"})
    assert main([command, path, *links, "--traits", "y", "--ordinal", "y"]) == 0
    assert "'y' are No ({}) < Yes ({})".format(*np.bincount(STATUS)) in capsys.readouterr().out
