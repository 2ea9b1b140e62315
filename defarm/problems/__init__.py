"""Objectives, suites and transforms."""
