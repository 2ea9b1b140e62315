"""Our results beside those that papers and competitions have published."""
