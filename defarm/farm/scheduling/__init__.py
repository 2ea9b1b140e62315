"""Which trials run when, and what happens when they come back."""
