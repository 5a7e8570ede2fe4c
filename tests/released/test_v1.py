"""The results that release 0.1.0 saved open whole, and match those of today."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mfam
from mfam.cli import main

HERE = Path(__file__).parent / "v1"
COMMANDS = {
    "moments": ["example", "simulated", "--adjust", "sex", "age", "--interval", "atanh_t"],
    "likelihood": ["example", "galton", "--method", "ml", "--interval", "atanh_t"],
}


@pytest.mark.parametrize("kind", COMMANDS)
def test_saved_results_open_and_match_what_is_written_now(kind, tmp_path, capsys):
    paths = {suffix: tmp_path / f"now.{suffix}" for suffix in ("nc", "csv")}
    assert main([*COMMANDS[kind], "-o", str(paths["nc"]), "-o", str(paths["csv"])]) == 0
    then, now = xr.load_dataset(HERE / f"{kind}.nc"), xr.load_dataset(paths["nc"])
    # The p-values within a role have been corrected. The earlier ones are tested below.
    within = (then.role_a == then.role_b).values
    now["p_value"].values[within] = then["p_value"].values[within]
    assert then.attrs.keys() <= now.attrs.keys()
    for name, saved in then.variables.items():
        assert now[name].dims == saved.dims
        if saved.dtype.kind == "f":
            np.testing.assert_allclose(now[name], saved, rtol=1e-5, atol=1e-8, err_msg=name)
        else:
            assert now[name].values.tolist() == saved.values.tolist()
    saved = pd.read_csv(HERE / f"{kind}.csv")
    written = pd.read_csv(paths["csv"]).iloc[:, : saved.shape[1]]
    written.loc[within, "p_value"] = saved["p_value"]
    pd.testing.assert_frame_equal(written, saved, rtol=1e-5)
    for line, printed in zip(
        capsys.readouterr().out.splitlines(),
        (HERE / f"{kind}.txt").read_text().splitlines(),
        strict=True,
    ):
        if re.match(r"(\w+)-\1 ", line):
            line, printed = (
                re.sub(r"(?<= ).{7}(?= +\d+$)", "p-value", t, count=1) for t in (line, printed)
            )
        assert line == printed


def test_the_earlier_p_values_can_be_had_by_name():
    fit = mfam.estimate(mfam.datasets.simulated(), adjust=["sex", "age"])
    saved = pd.read_csv(HERE / "moments.csv").query("role_a == role_b")
    found = fit.test("child-child", method="konishi_khatri").p_value.values[np.triu_indices(3)]
    np.testing.assert_allclose(found, saved["p_value"], rtol=1e-9)
