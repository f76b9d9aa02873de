"""A fit with names: which shock belongs to which equation."""
