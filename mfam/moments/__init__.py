"""Konishi and Khatri's estimators for nuclear families, with pairwise deletion for gaps."""
