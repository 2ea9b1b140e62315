__version__ = "1.2.0"

# The releases in which built-in algorithms on built-in problems give the same bits as in this one.
SAME_BUILT_INS = ("1.0.0", "1.1.0", "1.2.0")


def used_a_package(version: str, function: str) -> bool:
    """Whether that release left the function to minionpy or ioh, whose last bits are not ours."""
    suites = ("cec2014_f", "cec2017_f", "cec2022_f", "bbob_f")
    return version in ("1.0.0", "1.1.0") and function.startswith(suites) and ":" not in function
