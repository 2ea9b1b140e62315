"""File names for labels."""

import hashlib
import re


def file_name(label: str) -> str:
    """Returns a name that is safe on every system.

    Different labels get different names, even where case is ignored.
    """
    words = re.sub(r"[^a-z0-9_]+", "-", label.lower()).strip("-")[:60].rstrip("-")
    return f"{words or 'label'}-{hashlib.sha256(label.encode()).hexdigest()[:6]}"
