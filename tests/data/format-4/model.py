import os
import time

import defarm


def strain(width):
    return 0.02 - width


def cost(width, kind):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    if width > 3:
        raise ValueError("out of range")
    defarm.record(doubled=2 * width)
    return width + len(kind)
