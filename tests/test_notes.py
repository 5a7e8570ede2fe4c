"""Notes: their parts, their wording in Python and in the command, and how they are shown."""

import pickle
import sys
import warnings
from types import SimpleNamespace

import pytest

import mfam
from mfam._errors import command_wording, option
from mfam.cli import main
from tests.studies import galton_table


def pooled_sexes():
    table = galton_table().query("role in ('son', 'daughter')").rename(columns={"role": "sex"})
    table.iloc[0, table.columns.get_loc("height")] = None
    return table


def read(table):
    return mfam.from_long(table, family="family", traits="height", covariates="sex")


def test_a_note_is_a_string_with_a_code_a_level_and_a_remedy():
    with pytest.warns(mfam.InferenceWarning):
        fit = mfam.estimate(read(pooled_sexes()))
    for notes in (fit.notes, pickle.loads(pickle.dumps(fit)).notes):
        assert [note.level for note in notes] == ["fact", "warning"]
        assert (notes[1].code, notes[1].remedy) == ("sex_and_role", "Use adjust='sex'")
        assert notes[1].endswith(". Use adjust='sex'.")


def test_displays_tell_facts_from_warnings():
    with pytest.warns(mfam.InferenceWarning):
        fit = mfam.estimate(read(pooled_sexes()))
    doubt, fact = fit.to_text().splitlines()[-2:]
    assert (doubt[:12], fact[:8]) == ("! The mean o", "Left out")
    page = fit.to_html()
    assert page.index('class="warning"') < page.index("<table") < page.index('class="fact"')


@pytest.mark.parametrize(
    ("name", "value", "python", "command"),
    [
        ("missing", "use", "missing='use'", "--missing use"),
        ("adjust", ["age**2", "sex"], "adjust=['age**2', 'sex']", "--adjust 'age**2' sex"),
        ("cross_traits", False, "cross_traits=False", "--no-cross-traits"),
        ("by_sex", None, "by_sex=", "--by-sex"),
    ],
)
def test_an_option_is_written_as_the_user_would_type_it(name, value, python, command):
    with command_wording():
        assert option(name, value) == command
    assert option(name, value) == python


def test_the_command_advises_flags_and_leaves_users_names_alone(tmp_path, capsys):
    table = pooled_sexes().rename(columns={"height": "x role= y"})
    table["sex"] = table["sex"].map({"son": "male", "daughter": "female"})
    table.to_csv(path := tmp_path / "study.csv", index=False)
    assert main(["estimate", str(path), "--family", "family", "--traits", "x role= y"]) == 0
    for stream in capsys.readouterr():
        assert "The mean of 'x role= y'" in stream
        assert "Use --adjust sex." in stream


def test_a_notebook_cell_shows_a_warning_once_and_as_a_paragraph(monkeypatch):
    published = []
    shell = SimpleNamespace(
        execution_count=1, kernel=None, display_pub=SimpleNamespace(publish=published.append)
    )
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    with pytest.warns(mfam.InferenceWarning):
        assert "The mean of" in mfam.estimate(read(pooled_sexes()))._repr_html_()
    assert not published
    # pytest records warnings, and this undoes that.
    printed = []
    monkeypatch.setattr(
        warnings, "_showwarnmsg_impl", lambda w: printed.append(warnings._formatwarnmsg(w))
    )
    warnings.simplefilter("always")
    fit = mfam.estimate(read(pooled_sexes()))
    assert printed == [""]
    assert "<b>InferenceWarning:</b> The mean of &#x27;height" in published[0]["text/html"]
    assert "See the warning above." in fit._repr_html_()
    assert "The mean of" not in fit._repr_html_()
    assert "The mean of" in fit.to_html()
    shell.execution_count = 2
    assert "The mean of" in fit._repr_html_()
    with warnings.catch_warnings(action="ignore"):
        assert "The mean of" in mfam.estimate(read(pooled_sexes()))._repr_html_()
