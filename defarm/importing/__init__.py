"""Reading the raw runs that others have published into a results folder."""
