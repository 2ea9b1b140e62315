"""Edits to a copied built-in, written as a diff with no line numbers."""

import textwrap
from pathlib import Path


def edited(source, diff):
    for hunk in diff.split("@@\n"):
        lines = hunk.splitlines(keepends=True)
        old, new = ("".join(line[1:] for line in lines if line[0] != sign) for sign in "+-")
        assert source.count(old) == 1, old
        source = source.replace(old, new)
    return source


def apply_diff(path, diff):
    Path(path).write_text(edited(Path(path).read_text(), textwrap.dedent(diff).lstrip("\n")))
