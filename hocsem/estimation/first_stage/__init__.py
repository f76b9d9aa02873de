"""Partialling out the controls. Only this folder knows how rows are averaged and projected."""
