"""The commands that join results folders and take results out of one."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from defarm.cli.options import Folder, Only
from defarm.words import counted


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
    from defarm.store.merging import merge_folders
    from defarm.store.results import read_trials

    merge_folders(folders, out)
    count = len(read_trials(out, ["seed"]))
    print(f"{out} has {counted(count, 'trial')}.")


def drop(folder: Folder, only: Only = None) -> None:
    """Move the results that --only selects aside, into DIR/dropped/.

    Example: defarm drop results/scalability --only algorithm=DE --only dimension=10
    """
    from defarm.store.merging import drop_chosen

    count, destination = drop_chosen(folder, only, partial(print, file=sys.stderr))
    print(f"Moved {counted(count, 'trial')} to {destination}.")
