"""All that differs between operating systems. Nothing outside this package names a system."""
