"""Smith's (1980) maximum likelihood and REML for nuclear families."""
