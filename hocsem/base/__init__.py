"""The model and result classes that the three models share."""
