"""One short module per algorithm, and the operators that they share."""
