"""Covariance, bias, intervals and tests: arrays in, arrays out."""
