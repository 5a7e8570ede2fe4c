"""`Families`, and reshaping them."""
