"""A study's trials and traces, arranged for analysis."""
