"""Starting or joining Ray, and running groups of trials on it."""
