"""A pedigree's display, and the place of imprecise blocks in the display of its fit."""

import numpy as np
import pandas as pd
import pytest

import mfam


def pedigree_of(rows, measured):
    table = pd.DataFrame(rows, columns=["id", "father", "mother"])
    values = np.random.default_rng(0).normal(size=(len(table), 2))
    table[["<x>", "y"]] = np.where(table["id"].isin(measured).to_numpy()[:, None], values, np.nan)
    return mfam.from_pedigree(table, id="id", father="father", mother="mother", traits=["<x>", "y"])


@pytest.fixture(scope="module")
def herd():
    """Twenty sires with thirty daughters each; and one full sister for the first of twelve."""
    rows = [(f"c{s}_{d}", f"s{s}", f"d{s}_{d}") for s in range(20) for d in range(30)]
    rows += [(f"sister{s}", f"s{s}", f"d{s}_0") for s in range(12)]
    return pedigree_of(rows, [row[0] for row in rows])


def test_half_sibs_are_counted_and_nuclear_families_left_unsaid(herd):
    text = " ".join(repr(herd).split())
    assert "1,232 individuals, 612 measured" in text
    assert "2 generations" in text
    assert "620 founders, 20 fathers and 600 mothers" in text
    assert f"half_sib {20 * 435 + 12 * 29:,} sib 12 " in text
    assert "mfam.mixed_model" in text
    assert "sibship" not in text
    assert "<x>" not in herd._repr_html_()


def test_inbreeding_and_the_roles_of_a_nuclear_pedigree():
    rows = [("a", "f", "m"), ("b", "f", "m"), *((child, "a", "b") for child in "cde")]
    text = repr(pedigree_of(rows, list("cde")))
    assert "3 generations; mean inbreeding about 0.25" in text
    nuclear = repr(pedigree_of(rows[:2], list("abfm")))
    assert "1 nuclear family" in nuclear
    assert "child" in nuclear


@pytest.mark.filterwarnings("ignore::mfam.MfamWarning")
def test_a_block_of_few_pairs_comes_last_and_unshaded(herd):
    fit = mfam.estimate_relatives(herd)
    precise, imprecise = fit._repr_html_().split('<details class="block imprecise"><summary>')
    assert "<strong>half_sib</strong>" in precise
    assert imprecise.startswith("<strong>sib</strong>")
    assert imprecise.count(",0.00)") == 4
    assert repr(fit).index("\nhalf_sib:") < repr(fit).index("\nsib:")
