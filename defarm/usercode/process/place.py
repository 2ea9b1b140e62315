"""Where own code runs on this machine: in its own folder, in a mirror of it, or in scratch."""

import os
import tempfile

from defarm.locality import is_under
from defarm.usercode.code import Code
from defarm.usercode.process.rooms import remove, room
from defarm.usercode.provenance.digests import file_digest
from defarm.usercode.snapshot import under


class Place:
    """The original folder serves while it is as submitted, so that logs land where they should."""

    def __init__(self, code: Code, mirrored: bool) -> None:
        assert code.snapshot
        index, self._code = code.snapshot.index, code
        self.mirror = self.scratch = ""
        if mirrored or not (
            all(map(os.path.isfile, index.used))
            and all(file_digest(path) == digest for path, digest in index.declared.items())
            and os.path.isdir(code.working_folder)
        ):
            self.mirror = code.snapshot.mirror(code.job_folder, code.working_folder)
        self.start = self.local(code.working_folder)
        if code.scratch:
            self.scratch = tempfile.mkdtemp(dir=room(f"scratch-{os.getpid()}"))
            folders = [code.job_folder, *index.folders, *map(os.path.dirname, index.declared)]
            self._top = os.path.commonpath(folders)
            code.snapshot.copy_declared(self._top, self.scratch)
            self.start = self.working_folder(self.local(code.job_folder))

    def local(self, path: str) -> str:
        """Where the driver's path is here."""
        return under(self.mirror, path)

    def original(self, path: str) -> str:
        inside = self.mirror and is_under(path, [self.mirror])
        return path[len(self.mirror) :] or os.sep if inside else path

    def is_scratch(self, path: str) -> bool:
        return bool(self.scratch) and is_under(path, [self.scratch])

    def working_folder(self, wanted: str) -> str:
        """With scratch, a file that moves to its own folder gets that folder's twin."""
        if not self.scratch or self.is_scratch(wanted):
            return wanted
        folder = self.original(wanted)
        folder = folder if is_under(folder, [self._top]) else self._code.job_folder
        twin = os.path.normpath(os.path.join(self.scratch, os.path.relpath(folder, self._top)))
        os.makedirs(twin, exist_ok=True)
        return twin

    def what_it_lacks(self) -> str:
        if self.scratch:
            return "the trial's scratch folder holds only what `files` lists"
        is_remote = self.mirror and not os.path.exists(self._code.entry or self._code.job_folder)
        return "this machine has only the code, and what `files` lists" if is_remote else ""

    def close(self) -> None:
        if self.scratch:
            remove(self.scratch)
