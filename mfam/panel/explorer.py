"""`explore`: the controls, and what they do."""

from collections.abc import Callable
from typing import Any

from mfam._errors import InputError, require
from mfam._notes import doubt
from mfam.families.container import Families
from mfam.fitting.schemes import UserSchemes
from mfam.panel import drawing
from mfam.panel.trial import SLIDER, SchemeExplorer
from mfam.reduction.cases import Adjust
from mfam.results.views import Which


def explore(
    families: Families,
    pair: Which | None = None,
    *,
    adjust: Adjust = (),
    own: UserSchemes | None = None,
    covariance: str = "normal",
) -> Any:
    """A panel for trying weights on your own families, in a notebook. It needs `mfam[notebooks]`.

    All the schemes for a block stand side by side, the most efficient first: how each weights
    families of different sizes, its efficiency as in `compare_schemes` (the mean and the lowest,
    over each trait with itself), and its estimate for one trait. Choose a scheme to see its whole
    matrix, its warnings, and the call that gives them. The slider makes a further scheme, which
    runs from `family`, weighting all families alike, to `pairwise`, weighting all pairs alike.

    Args:
        families: The data, with 40 traits a role at most. Individuals who lack a trait are left
            out.
        pair: The block to start with.
        adjust: As in `estimate`.
        own: Your own `Weights` or `BMatrices`, by name, to stand beside the others.
        covariance: As in `estimate`. Efficiencies are for normal traits in any case.

    Returns:
        An ipywidgets box. End a cell with it.
    """
    widgets = require("ipywidgets", "notebooks", "mfam.explore")
    explorer = SchemeExplorer(families, adjust, own, covariance)
    narrow = {"layout": {"width": "200px"}, "style": {"description_width": "initial"}}
    block = widgets.Dropdown(options=list(explorer.blocks.items()), description="block", **narrow)
    block.value = explorer.start(pair)
    scheme = widgets.Dropdown(description="scheme", **narrow)
    trait = widgets.Dropdown(description="trait", **narrow)
    slider = widgets.FloatSlider(
        0.5, min=0, max=1, step=0.05, continuous_update=False, layout={"width": "200px"}
    )
    comparison, matrix, notes, call = (widgets.HTML() for _ in range(4))
    busy = False

    def offer_choices() -> None:
        default = "anova" if block.value[0] == block.value[1] else "srivastava"
        names, labels = explorer.candidates(block.value, slider.value), explorer.labels(block.value)
        for menu, options, first in ((scheme, list(names), default), (trait, labels, labels[0])):
            kept, menu.options = menu.value, options
            menu.value = kept if kept in options else first

    def slide() -> None:
        scheme.value = SLIDER

    def draw() -> None:
        name, candidates = scheme.value, explorer.candidates(block.value, slider.value)
        results = {n: explorer.result(block.value, c) for n, c in candidates.items()}
        comparison.value = drawing.comparison(results, name, trait.value)
        try:
            detail = explorer.detail(block.value, candidates[name])
        except InputError as error:
            matrix.value = call.value = ""
            notes.value = drawing.notes([doubt("no_estimate", str(error))], name)
        else:
            matrix.value, call.value = drawing.matrix(detail, name), drawing.code(detail.call)
            notes.value = drawing.notes(detail.notes, name)

    def after(prepare: Callable[[], None]) -> Callable[[object], None]:
        def update(_: object = None) -> None:
            nonlocal busy
            if busy:  # One control has set another.
                return
            busy = True
            try:
                prepare()
                draw()
            finally:
                busy = False

        return update

    after(offer_choices)(None)
    block.observe(after(offer_choices), "value")
    scheme.observe(after(lambda: None), "value")
    trait.observe(after(lambda: None), "value")
    slider.observe(after(slide), "value")
    wrapped = {"flex_flow": "row wrap", "grid_gap": "0 1.5em"}
    ends = widgets.HBox([widgets.Label("equal families"), slider, widgets.Label("equal pairs")])
    controls = widgets.HBox([block, scheme, trait, ends], layout=wrapped)
    # Neither table may shrink: where the two do not fit side by side, one goes below the other.
    comparison.layout = {"flex": "0 0 auto", "max_width": "100%"}
    matrix.layout = {"flex": "1 0 min-content", "max_width": "100%"}
    tables = widgets.HBox([comparison, matrix], layout=wrapped)
    panel = widgets.VBox([controls, tables, notes, call])
    return panel.add_class("mfam-panel")
