"""The process in which a user's code runs."""
