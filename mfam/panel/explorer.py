"""`explore`: the controls, and what they do."""

from collections.abc import Callable
from html import escape
from typing import Any

from mfam._errors import InputError, require
from mfam.families.container import Families
from mfam.forms.named import INTERCLASS, INTRACLASS
from mfam.panel import drawing
from mfam.panel.trial import SchemeExplorer
from mfam.reduction.cases import Adjust
from mfam.results.views import Which

_SLIDER = "(slider)"


def explore(families: Families, pair: Which | None = None, *, adjust: Adjust = ()) -> Any:
    """A panel for trying weights on your own families, in a notebook. It needs `mfam[notebooks]`.

    Choose a block and a scheme, or slide from the `family` scheme, which weights all families
    alike, to `pairwise`, which weights all pairs alike. The panel shows the weight of each size of
    family, the correlations, their efficiency as in `compare_schemes`, and the call for them.

    Args:
        families: The data, with 40 traits a role at most. People who lack a trait are left out.
        pair: The block to start with.
        adjust: As in `estimate`.

    Returns:
        An ipywidgets box. End a cell with it.
    """
    widgets = require("ipywidgets", "notebooks", "mfam.explore")
    explorer = SchemeExplorer(families, adjust)
    block = widgets.Dropdown(options=list(explorer.blocks.items()), description="block")
    block.value = explorer.start(pair)
    scheme = widgets.Dropdown(description="scheme")
    slider = widgets.FloatSlider(0.5, min=0, max=1, step=0.05, continuous_update=False)
    weights, matrix, call = widgets.HTML(), widgets.HTML(), widgets.HTML()
    busy = False

    def offer_schemes() -> None:
        within = block.value[0] == block.value[1]
        names, kept = [*(INTRACLASS if within else INTERCLASS), _SLIDER], scheme.value
        scheme.options = names
        scheme.value = kept if kept in names else "anova" if within else "srivastava"

    def slide() -> None:
        scheme.value = _SLIDER

    def after(prepare: Callable[[], None]) -> Callable[[object], None]:
        def update(_: object = None) -> None:
            nonlocal busy
            if busy:  # One control has set another.
                return
            busy = True
            try:
                prepare()
                trial = explorer.run(
                    block.value, slider.value if scheme.value == _SLIDER else scheme.value
                )
                shown = drawing.bars(trial), trial.matrix.html(), drawing.code(trial.call)
            except InputError as error:
                shown = "", f"<p>{escape(str(error))}</p>", ""
            finally:
                busy = False
            weights.value, matrix.value, call.value = shown

        return update

    after(offer_schemes)(None)
    block.observe(after(offer_schemes), "value")
    scheme.observe(after(lambda: None), "value")
    slider.observe(after(slide), "value")
    wrapped = {"flex_flow": "row wrap", "grid_gap": "0 2em"}
    ends = widgets.HBox([widgets.Label("equal families"), slider, widgets.Label("equal pairs")])
    controls = widgets.HBox([block, scheme, ends], layout=wrapped)
    return widgets.VBox([controls, widgets.HBox([matrix, weights], layout=wrapped), call])
