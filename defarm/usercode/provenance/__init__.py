"""Finding out, and recording, what a result was computed from."""
