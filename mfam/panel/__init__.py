"""The panel in which a notebook explores weights."""
