"""Users' names stay text in the exports that the manual advises."""

import re

import openpyxl
import pandas as pd
import pytest

import mfam
from tests.intake.doors import sibs

NAMES = ["a|b", "=SUM(A1)"]
TABLE = sibs(60).assign(**{name: sibs(60, seed=n)["y"] for n, name in enumerate(NAMES)})


@pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
@pytest.mark.parametrize(
    "fit", [mfam.estimate, lambda f: mfam.mixed_model(f, "CE", progress=False)]
)
def test_names_stay_text(fit, tmp_path):
    table = fit(mfam.from_long(TABLE, family="family", traits=NAMES)).table()
    lines = table.to_markdown().splitlines()
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in lines} == {table.shape[1] + 2}
    table.to_excel(tmp_path / "table.xlsx")
    rows = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    types = {cell.value: cell.data_type for row in rows for cell in row}
    assert [types[name] for name in NAMES] == ["s", "s"]


def test_an_ordinary_table_is_plain():
    fit = mfam.estimate(mfam.from_long(TABLE, family="family", traits="y"))
    assert type(fit.table()) is pd.DataFrame
