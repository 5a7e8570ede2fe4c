"""Who is whose child, and the sibships and relationships that follow."""
