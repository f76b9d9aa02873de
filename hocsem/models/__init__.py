"""The three models: thin classes that read data and options, and hand over to the core."""
