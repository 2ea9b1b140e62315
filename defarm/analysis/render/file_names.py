"""File names for labels."""

import hashlib
import re

_LONGEST = 60


def file_name(label: str) -> str:
    """Returns a name that is safe on every system.

    Different labels get different names, even where case is ignored. The digest at the end also
    keeps it from being one of Windows' reserved names.
    """
    words = re.sub(r"[^a-z0-9_]+", "-", label.lower()).strip("-")
    # Where words are cut off or left out, the digest alone may have to tell thousands apart.
    digits = 6 if label.isascii() and len(words) <= _LONGEST else 12
    digest = hashlib.sha256(label.encode()).hexdigest()[:digits]
    return f"{words[:_LONGEST].rstrip('-') or 'label'}-{digest}"


def is_file_name(name: str) -> bool:
    """Says whether `file_name` could have returned this. Such a name leads to no other folder."""
    return re.fullmatch(r"[a-z0-9_-]{1,60}-[0-9a-f]{6,12}", name) is not None
