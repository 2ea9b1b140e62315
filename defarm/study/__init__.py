"""From a job file to trials, and from a trial to its result."""
