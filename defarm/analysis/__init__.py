"""Tables, significance tests, plots, the report and the audit."""
