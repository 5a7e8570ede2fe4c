"""Correlations by relationship in any pedigree: MINQUE, and Pearson's r over pairs."""
