"""Files to tables. This layer knows nothing of statistics."""
