"""A cell and a seed, run to a result; and the child process that guards it."""
