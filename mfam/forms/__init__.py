"""Weighting schemes, and the quadratic forms that they define."""
