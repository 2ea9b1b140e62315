"""A job file, checked and turned into cells."""
