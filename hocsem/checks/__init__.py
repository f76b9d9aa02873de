"""The checks of a fit, and the verdict that follows from them."""
