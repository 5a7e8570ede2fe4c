"""Checks of a fit's assumptions.

Each check screens the data for suspects, and then tries its remedy on a refit, to see whether any
estimate moves by enough to matter. `driver` has the list of checks, and runs them.
"""
