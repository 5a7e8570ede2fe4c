"""Pedigrees as arrays of parents, and their relationships as sparse linear operators."""
