"""Binary and ordinal traits: correlations of normal liabilities, by way of scores."""
