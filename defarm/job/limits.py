"""How large a job may be, so that a slip of the pen gets a message and not a full memory.

The store holds a results folder to the same limits when it opens one.
"""

MAX_TRIALS = 10_000_000
MAX_CELLS = 100_000
MAX_LABELS = 10_000
MAX_BUDGET = 10**12
MAX_POPULATION = 1_000_000
MAX_COORDINATES = 50_000_000  # population times dimension
MAX_DEPTH = 50  # of keys and lists within each other
