"""Where results and outputs may lie. Every folder and output that a user names passes here."""

import re
from pathlib import Path

from defarm.errors import DefarmError

# A scheme has at least two characters, so that a drive such as C: is none.
_SCHEME = re.compile(r"[A-Za-z][\w+.:-]+:")


def refuse_url(path: Path) -> None:
    """Raises for s3://bucket/run and the like, which `Path` has turned into s3:/bucket/run."""
    if not (path.parts and _SCHEME.fullmatch(path.parts[0])):
        return
    scheme, *rest = path.parts
    message = (
        f"{scheme}//{'/'.join(rest)} is a URL, and defarm reads and writes only files and folders "
        "on a disk. Give a path, and copy the files to or from there yourself"
    )
    if path.exists():
        message += f". For the local one of that name, write {path.absolute()}"
    raise DefarmError(message)
