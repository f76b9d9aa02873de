"""The rules that give each estimated shock its equation."""
