"""From `Families` to what estimators see: complete cases, covariates, rows and patterns."""
