"""Maximum likelihood and REML, after Smith (1980)."""
