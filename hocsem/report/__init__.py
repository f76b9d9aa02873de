"""Tables and figures, drawn from plain labelled data."""
