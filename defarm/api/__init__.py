"""What scripts and notebooks call, where that joins several layers."""
