"""Significance tests, ranks and the competitions' scores."""
