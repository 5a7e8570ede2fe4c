"""The results that releases since 0.2.0 saved open whole, and match those of today."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.released import analyses

HERE = Path(__file__).parent
read_workbook = partial(pd.read_excel, sheet_name=None, engine="openpyxl")
#: A mixed model's limits approximated the profile likelihood. Those of today are held to the true
#: profile in tests/mixed/test_intervals.py.
LIMITS = ("lower", "upper")


def each(by_release):
    return [(release, name) for release, names in by_release.items() for name in names]


def is_unchanged(name, variable):
    """On the liability scale, only the correlations and what they alone give are as they were.

    Their errors now come from the cells' probabilities, and components are weighted by those.
    """
    return not name.startswith("components") and not variable.endswith(("se", *LIMITS))


def with_the_matrix_scale(parts):
    """Saved components, with the proportions corrected as the page on upgrading says."""
    matrix, share = analyses.brood_matrix().to_numpy(), parts.estimate.sel(component="A", drop=True)
    scale = matrix.diagonal().mean() - matrix.mean()
    total = scale * share + 1 - share
    weights = xr.DataArray([scale, 1], dims="component")
    return parts.assign(estimate=parts.estimate * weights / total, se=parts.se * scale / total**2)


@pytest.mark.parametrize(("release", "name"), each(analyses.ANALYSES))
@pytest.mark.slow
def test_a_saved_result_has_the_numbers_and_names_of_today(release, name):
    then, now = xr.load_dataset(HERE / release / f"{name}.nc"), analyses.run(release, name)
    assert then.attrs.keys() - {"notes"} <= now.attrs.keys()
    if name == "mixed_genomic":
        then = with_the_matrix_scale(then)
    for variable, saved in then.variables.items():
        assert now[variable].dims == saved.dims
        if name.startswith("mixed") and variable.endswith(LIMITS):
            assert (now[variable].isnull() == saved.isnull()).all()
        elif "liability" in name and variable == "p_value":
            np.testing.assert_allclose(np.log(now[variable]), np.log(saved), 0.02, 1e-3)
        elif "liability" in name and saved.dtype.kind == "f" and not is_unchanged(name, variable):
            np.testing.assert_allclose(now[variable], saved, 0.01, 2e-3, err_msg=variable)
        elif saved.dtype.kind == "f":
            np.testing.assert_allclose(now[variable], saved, 1e-5, 1e-8, err_msg=variable)
        else:
            assert now[variable].values.tolist() == saved.values.tolist(), variable


def without_limits(text):
    return re.sub(r"\(-?\d\.\d\d, -?\d\.\d\d\)", "(limits)", text)


def numbers(path):
    """The printed lines that hold estimates, and the three of the heading."""
    text = path.read_text(encoding="utf-8").replace(" people", " individuals")
    lines = (without_limits(text) if path.stem == "reml" else text).splitlines()
    return lines[:3] + [line for line in lines[3:] if "  " in line]


def tables(path):
    """A command's CSV file, and the sheets of its workbook."""
    return {"csv": pd.read_csv(path.with_suffix(".csv"))} | read_workbook(path.with_suffix(".xlsx"))


@pytest.mark.parametrize(("release", "name"), each(analyses.COMMANDS))
@pytest.mark.slow
def test_the_command_prints_and_writes_what_it_did(release, name, tmp_path):
    analyses.run_command(release, name, tmp_path)
    assert numbers(tmp_path / f"{name}.txt") == numbers(HERE / release / f"{name}.txt")
    then, now = tables(HERE / release / name), tables(tmp_path / name)
    assert list(now)[: len(then)] == list(then)
    for sheet in then.keys() - {"notes"}:
        written = now[sheet].iloc[:, : then[sheet].shape[1]]
        assert list(written) == list(then[sheet])
        if name == "reml":
            written, then[sheet] = (
                table.drop(columns=[c for c in table if c.endswith(LIMITS)]).map(
                    lambda cell: without_limits(cell) if isinstance(cell, str) else cell
                )
                for table in (written, then[sheet])
            )
        pd.testing.assert_frame_equal(written, then[sheet], rtol=1e-5)
