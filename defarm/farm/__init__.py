"""Ray: start or join, dispatch, retry and progress."""
