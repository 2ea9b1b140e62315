"""Calling a user's objective or algorithm."""
