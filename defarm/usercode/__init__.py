"""Users' code and data: declared, found, identified, carried and called."""
