import os
import time


def strain(width):
    return 0.02 - width


def cost(width, kind):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    if width > 3:
        raise ValueError("out of range")
    return width + len(kind)
