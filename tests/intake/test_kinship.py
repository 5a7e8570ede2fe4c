"""Relationship matrices: reading them, and matching them to people."""

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr

import mfam
from mfam import InputError
from mfam.cli import main
from mfam.intake.kinship import match_kinship
from tests.intake.test_packages import FILES

IDS = ["11", "12", "13", "14"]
VALUES = np.array([[8, 4, 2, -1], [4, 9, 1, 0], [2, 1, 10, 3], [-1, 0, 3, 7]]) / 8
FRAME = pd.DataFrame(VALUES, IDS, IDS)
#: The writer of R files takes no other type of row names.
FOR_R = FRAME.set_axis(pd.Index(IDS, dtype=object))
TRIANGLE = [row[: n + 1] for n, row in enumerate(VALUES)]


def match(kinship, ids=(13, 11, 14), families=None, notes=None):
    keys = pd.MultiIndex.from_arrays([list(families or [""] * len(ids)), list(ids)])
    return match_kinship(kinship, keys, np.arange(len(ids)), [] if notes is None else notes)


def assert_read(kinship):
    matched = match(kinship)
    assert matched.row.tolist() == [2, 0, 3]
    np.testing.assert_array_equal(matched.values, VALUES[[0, 2, 3]])
    np.testing.assert_array_equal(matched.diagonal, VALUES.diagonal())


def save_text(folder, rows, header="", sep="\t", mark="."):
    lines = (sep.join(str(value).replace(".", mark) for value in row) for row in rows)
    (folder / "a.rel").write_text("\n".join(lines))
    (folder / "a.rel.id").write_text(header + "".join(f"f{sep}{name}\n" for name in IDS))
    return folder / "a"


def test_labelled_arrays():
    assert_read(FRAME.iloc[:, [2, 0, 3, 1]].set_axis([11.0, 12.0, 13.0, 14.0]))
    assert_read(xr.DataArray(VALUES, {"a": IDS, "b": [f" {name}" for name in IDS]}))


@pytest.mark.parametrize("name", ["a", "a.grm", "a.grm.bin", "a.grm.id"])
def test_binary_files(tmp_path, name):
    np.concatenate(TRIANGLE).astype("<f4").tofile(tmp_path / "a.grm.bin")
    (tmp_path / "a.grm.id").write_text("\n".join(f"f {name}" for name in IDS))
    assert_read(tmp_path / name)
    (tmp_path / "a.grm.id").write_text("f 11\nf 12\nf 13\n")
    with pytest.raises(InputError, match=r"has 40 bytes, but the 3 individuals.*need 24"):
        match(tmp_path / name)
    (tmp_path / "a.grm.id").write_text("\n".join(f"f {n}" for n in range(20_001)))
    with pytest.raises(InputError, match="20,001 individuals; the limit is 20,000"):
        match(tmp_path / name)


def test_a_matrix_of_several_blocks(tmp_path):
    values = np.cov(np.random.default_rng(0).normal(size=(1100, 30))).astype("<f4")
    values[np.tril_indices(1100)].tofile(tmp_path / "a.grm.bin")
    (tmp_path / "a.grm.id").write_text("\n".join(f"0 {n}" for n in range(1100)))
    np.testing.assert_array_equal(match(tmp_path / "a").values, values[[11, 13, 14]])
    for source in (tmp_path / "a", pd.DataFrame(values, np.arange(1100), np.arange(1100))):
        np.testing.assert_array_equal(match(source, range(1100)).values, values)


@pytest.mark.parametrize("rows", [TRIANGLE, VALUES, np.tril(VALUES)])
@pytest.mark.parametrize(
    "style", [{}, {"header": "#FID\tIID\n"}, {"sep": ","}, {"sep": ";", "mark": ","}]
)
def test_text_files(tmp_path, rows, style):
    assert_read(save_text(tmp_path, rows, **style))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (TRIANGLE[:3], "has 3 rows, not 4"),
        ([*VALUES, VALUES[0]], "more than 4 rows"),
        (VALUES[:, :3], "row 1 has 3 values, not 4"),
        ([["NA"], *TRIANGLE[1:]], "row 1 of 'a.rel' as numbers"),
        (np.triu(VALUES), "not symmetric"),
    ],
)
def test_bad_text_files(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        match(save_text(tmp_path, rows))


@pytest.mark.parametrize(
    ("kinship", "message"),
    [
        (VALUES, "needs the individuals' IDs"),
        (pd.DataFrame(VALUES), "needs the individuals' IDs"),
        (xr.DataArray(VALUES), "needs the individuals' IDs"),
        (FRAME.iloc[:3], "not square"),
        (FRAME * np.tri(4), "not symmetric: '11' and '13' have 0 one way and 0.25 the other"),
        (FRAME.replace(0, np.nan), "NaN or infinite, such as that of '14' and '12'"),
        (FRAME.rename({"12": "11"}), "IDs are repeated: '11'"),
        (FRAME.rename({"12": "x"}), "Only rows have 'x', and only columns '12'"),
        (FRAME.add_prefix("0").add_prefix("0", axis=0), "Only 0 of 3.*'13'.*'011'"),
        ("nowhere", "Found no relationship matrix"),
    ],
)
def test_refusals(kinship, message):
    with pytest.raises(InputError, match=message):
        match(kinship)


def test_family_ids_count_where_both_sides_have_them():
    labels = pd.MultiIndex.from_product([["a", "b"], [1, 2]])
    kinship = pd.DataFrame(VALUES, labels, labels)
    assert match(kinship, [1, 1, 2], "bab").row.tolist() == [2, 0, 3]
    with pytest.raises(InputError, match="no family IDs in the data"):
        match(kinship, [1, 2])
    with pytest.raises(InputError, match="no family IDs in the relationship matrix"):
        match(FRAME, [11, 11], "ab")
    with pytest.raises(InputError, match="without the family IDs"):
        match(kinship, [1, 2], "cc")


def test_people_on_one_side_only():
    notes = []
    assert match(FRAME, [12, 99, 11], notes=notes).row.tolist() == [1, -1, 0]
    levels = {note.code: note.level for note in notes}
    assert levels == {"only_in_kinship": "fact", "not_in_kinship": "warning"}


TABLES = {
    "text": lambda path: FRAME.iloc[:, ::-1].to_csv(path),
    "decimal commas": lambda path: FRAME.to_csv(path, sep=";", decimal=",", index_label="id"),
    "a header alone": lambda path: FRAME.to_csv(path, sep="\t", index=False),
    "write.table": lambda path: FRAME.to_csv(path, sep=" ", index_label=False),
    "names from R": lambda path: FRAME.add_prefix("X").to_csv(path),
    "write.table with names from R": lambda path: (
        FRAME.iloc[:, ::-1].add_prefix("X").to_csv(path, sep=" ", index_label=False)
    ),
    "write.table with row numbers": lambda path: FRAME.set_axis([1, 2, 3, 4]).to_csv(
        path, sep=" ", index_label=False
    ),
    "a header from R alone": lambda path: FRAME.add_prefix("X").to_csv(path, index=False),
    "row numbers before the IDs": lambda path: FRAME.reset_index(names="id").to_csv(path),
    "with numbers as FIDs": lambda path: FRAME.set_index([[11, 12, 13, 13], IDS]).to_csv(
        path, index_label=["FID", "IID"]
    ),
    "with FIDs": lambda path: FRAME.set_index([["f"] * 4, IDS]).to_csv(
        path, index_label=["FID", "IID"]
    ),
    "a spreadsheet's spare cells": lambda path: path.write_text(
        FRAME.assign(note="x").to_csv(lineterminator=",\n") + ",,,,,,\n"
    ),
    "Excel": lambda path: FRAME.rename(index=int, columns=int).to_excel(path),
    "Parquet": FRAME.to_parquet,
    "Stata": FRAME.add_prefix("_").to_stata,
    "R": lambda path: rdata.write_rds(path, FRAME.reset_index(drop=True)),
    "R with row names": lambda path: rdata.write_rds(path, FOR_R.iloc[:, ::-1].add_prefix("X")),
    "R beside other data": lambda path: rdata.write_rda(
        path, {"study": pd.DataFrame({"id": [11, 12, 13, 14], "y": 1.0}), "k": FOR_R}
    ),
}


@pytest.mark.parametrize("kind", TABLES)
def test_labelled_tables(tmp_path, kind):
    TABLES[kind](tmp_path / "k.xlsx")
    assert_read(tmp_path / "k.xlsx")


def test_a_labelled_matrix_of_r():
    assert_read(FILES / "matrix.rds")


def test_several_matrices_of_r_are_refused(tmp_path):
    rdata.write_rda(tmp_path / "k.RData", {"a": FOR_R, "d": FOR_R / 2})
    with pytest.raises(InputError, match="several matrices: 'a', 'd'"):
        match(tmp_path / "k.RData")


@pytest.mark.parametrize("label", ["", "...1", "id"])
def test_the_column_of_ids_is_nobodys_values(tmp_path, label):
    ids = np.arange(1, 5)
    pd.DataFrame(VALUES, ids, ids).add_prefix("X").to_csv(tmp_path / "k.csv", index_label=label)
    np.testing.assert_array_equal(match(tmp_path / "k.csv", [2, 3, 4]).values, VALUES[1:])


def test_a_table_too_large_to_parse_gets_a_figure(tmp_path, monkeypatch):
    (tmp_path / "k.csv").write_bytes(bytes(5_000_000))
    monkeypatch.setattr("mfam._memory.free_memory", lambda: 1e7)
    families = mfam.from_long({"id": IDS, "y": [1, 2, 4, 3]}, id="id", traits="y")
    with pytest.raises(InputError, match=r"needs about 0.03 GB, mostly for the table 'k.csv'"):
        mfam.mixed_model(families, kinship=tmp_path / "k.csv")


def test_the_command_takes_a_labelled_table(tmp_path, capsys):
    rng, ids = np.random.default_rng(0), [f"m{n}" for n in range(80)]
    kinship = pd.DataFrame(np.kron(np.eye(20), np.full((4, 4), 0.5)) + np.eye(80) / 2, ids, ids)
    table = pd.DataFrame({"id": ids, "y": rng.normal(size=20).repeat(4) / 2 + rng.normal(size=80)})
    kinship.to_csv(matrix := tmp_path / "k.csv")
    table.to_csv(study := tmp_path / "y.csv")
    assert main(["heritability", str(study), "--id=id", "--traits=y", f"--kinship={matrix}"]) == 0
    model = mfam.mixed_model(mfam.from_long(table, id="id", traits="y"), kinship=kinship)
    assert model.table().iloc[0, 0] in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "given", "content", "message"),
    [
        ("a.grm.gz", "a.grm.gz", "", "list of pairs.*--make-grm-bin"),
        ("a.grm.gz", "a", "", "list of pairs"),
        ("a.rel.bin", "a.rel.bin", "", "PLINK's binary matrix.*--make-grm-bin"),
        ("a.cXX.txt", "a.cXX.txt", "", "GEMMA's.*rename it NAME.rel"),
        ("a.txt", "a.txt", "1 .5 .2\n.5 1.1 .3\n.2 .3 1.2\n", "rename it NAME.rel"),
        ("a.txt", "a.txt", "1 0 0\n0 1 0\n0 0 1\n", "rename it NAME.rel"),
        ("a.csv", "a.csv", ",V1,V2\n1,1,0\n2,0,1\n", "2 rows under the header .*'V1', 'V2'"),
        ("a.csv", "a.csv", "a,b,k\n" + "1,2,0.5\n" * 6, "6 rows under.*lists pairs"),
        (
            "a.csv",
            "a.csv",
            ",a,b\na,1,0\nb,0,1\nSum,1,1\n",
            "row 4.*'Sum' has no column.*first column[.]$",
        ),
        ("a.npy", "a.npy", b"\x93NUMPY", "NumPy or MATLAB array.*as CSV"),
    ],
)
def test_other_files_are_named(save, name, given, content, message):
    with pytest.raises(InputError, match=message):
        match(save(content, name).with_name(given))


def level(kinship, ids):
    match(kinship, ids, notes=(notes := []))
    return {note.code: note.level for note in notes}.get("row_numbers")


def test_row_numbers_are_not_taken_for_ids_in_silence():
    unlabelled, ids = pd.DataFrame(np.eye(30)), np.arange(1, 31)
    kept = np.delete(np.arange(30), [4, 7])
    with pytest.raises(InputError, match="look like row numbers: they run from 0 to 29"):
        match(unlabelled.iloc[kept, kept], ids)
    assert level(unlabelled.iloc[kept[1:], kept[1:]], ids) == "warning"
    assert level(unlabelled.iloc[kept[1:], kept[1:]], ids[kept[1:]]) == "warning"
    assert level(pd.DataFrame(np.eye(30), ids, ids), ids) == "fact"
    assert level(pd.DataFrame(np.eye(28), ids[kept], ids[kept]), ids) is None
    assert level(unlabelled.iloc[3:, 3:], ids[5:25]) == "warning"
    assert level(unlabelled.iloc[3:, 3:].rename_axis("id"), ids[5:25]) == "fact"


def test_the_names_that_r_makes_up(tmp_path):
    ids, path = np.arange(1, 31), tmp_path / "k.csv"
    frame = pd.DataFrame(np.eye(30), ids, ids).add_prefix("X")
    frame.to_csv(path)
    assert (level(path, ids), level(path, ids[::-1])) == ("fact", "warning")
    frame.to_csv(path, index=False)
    assert level(path, ids[::-1]) == "warning"
    frame.to_csv(path, index_label="id")
    assert level(path, ids[::-1]) == "fact"


@pytest.mark.parametrize("form", ["{:04}", "2015{:04}", "1{:03}"])
def test_ids_that_cannot_be_row_numbers_pass(form):
    ids = [form.format(n) for n in range(1, 31)]
    genotyped = [*ids[:4], *ids[5:-1]]
    assert level(pd.DataFrame(np.eye(28), genotyped, genotyped), ids) is None
