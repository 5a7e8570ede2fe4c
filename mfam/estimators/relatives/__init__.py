"""Correlations between any relatives in a pedigree, by quadratic forms on people."""
