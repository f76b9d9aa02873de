"""A labelled fit with its design and options: the algebra behind each kind of result."""
