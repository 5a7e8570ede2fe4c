"""Families, their constructors, and the statistics that they reduce to."""
