"""Where defarm keeps what it can make again."""

import os
from pathlib import Path

import platformdirs


def user_cache() -> Path:
    return Path(
        os.environ.get("DEFARM_CACHE_DIR") or platformdirs.user_cache_dir("defarm")
    ).absolute()
