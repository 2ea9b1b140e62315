__version__ = "1.1.0"

# The releases in which built-in algorithms on built-in problems give the same bits as in this one.
SAME_BUILT_INS = ("1.0.0", "1.1.0")
