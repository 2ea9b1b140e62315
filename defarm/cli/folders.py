"""The commands that join results folders and take results out of one."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from defarm.cli.options import Folder, Only


def merge(
    folders: Annotated[
        list[Path], Argument(metavar="DIR...", help="Results folders.", show_default=False)
    ],
    out: Annotated[Path, Option(metavar="DIR", help="A new folder.", show_default=False)],
) -> None:
    """Join results folders into a new one.

    Equal trials are kept once. Different settings, code or results under one label are refused.

    Example: defarm merge results/laptop results/cluster --out results/all
    """
    from defarm.store.currency import trials_in_words
    from defarm.store.merging import merge as join
    from defarm.store.results import read_trials

    count = len(read_trials(join(folders, out).path, ["seed"]))
    print(f"{out} has {trials_in_words(count)}.")


def drop(folder: Folder, only: Only = None) -> None:
    """Move the results that --only selects aside, into DIR/dropped/.

    Example: defarm drop results/scalability --only algorithm=DE --only dimension=10
    """
    from defarm.store.currency import trials_in_words
    from defarm.store.merging import drop_chosen

    count, destination = drop_chosen(folder, only, partial(print, file=sys.stderr))
    print(f"Moved {trials_in_words(count)} to {destination}.")
