"""The input layer that all models share: frames, formulas, missing rows, dates and options."""
