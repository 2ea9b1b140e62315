"""Numbers in sentences."""


def counted(count: float, one: str, many: str = "") -> str:
    """As in "1 trial" and "2,000 trials". Give `many` if it is not `one` with an s."""
    number = f"{int(count):,}" if count == int(count) else f"{count:g}"
    return f"{number} {one if count == 1 else many or one + 's'}"
