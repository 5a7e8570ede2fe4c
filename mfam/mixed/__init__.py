"""The multi-trait mixed model for any relatives, by REML or maximum likelihood."""
