"""The constructors: from tables of any shape to `Families`."""
