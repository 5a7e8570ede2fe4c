"""Checks of a fit's assumptions. Each screens the data, then tries its remedy on a refit."""
