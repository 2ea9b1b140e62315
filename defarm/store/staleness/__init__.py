"""Whether stored results still belong to the code and data as they are now."""
