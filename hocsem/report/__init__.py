"""Tables and figures, which know nothing of the models."""
