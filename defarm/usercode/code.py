"""A user's own code, in a form that reaches workers which share no file system."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from defarm.usercode.provenance.hints import Hints
from defarm.usercode.provenance.record import Record
from defarm.usercode.snapshot import Snapshot


class Companion(NamedTuple):
    """A further function that is imported with the objective: a constraint."""

    name: str
    module: str
    attribute: str
    entry: str


@dataclass(frozen=True, eq=False)
class Code:
    """A function in a module, or a callable from the Python API. Paths are the driver's."""

    name: str
    snapshot: Snapshot | None = None  # None if nothing about it is tracked
    job_folder: str = ""
    working_folder: str = ""
    module: str = ""
    attribute: str = ""
    entry: str = ""  # the module's file
    search_path: tuple[str, ...] = ()
    top_names: frozenset[str] = frozenset()  # of the modules and packages among its files
    changes_settings: bool = False  # its import changes the working folder, for example
    hints: Hints = field(default_factory=Hints)
    named_files: tuple[str, ...] = ()  # the existing files that its source names
    named_by_module: tuple[str, ...] = ()  # likewise, with those of the module's other functions
    declared: tuple[str, ...] | None = None
    scratch: bool = False
    kept_folder: str = ""  # it runs there as in a scratch folder, and its files stay
    state: str = ""  # as in a Record
    hidden: str = ""
    defaults: dict[str, Any] = field(default_factory=dict)
    companions: tuple[Companion, ...] = ()
    is_batch: bool = False
    has_gradient: bool = False
    is_sealed: bool = False  # a variant that runs only as machine code
    revision: int = 0  # as in a Record
    # The rest stays with the driver.
    record: Record = field(default_factory=Record)  # as submitted
    added_paths: tuple[str, ...] = ()  # the folders that its import puts on sys.path
    live: Any = None  # the callable itself
    unsendable: str = ""  # why it cannot be pickled
    defined_in: dict[str, str | None] = field(default_factory=dict)  # a callable's files

    @property
    def companion_files(self) -> tuple[tuple[str, str], ...]:
        """Returns the other modules to import, and their files."""
        places = {(each.module, each.entry) for each in self.companions}
        return tuple(sorted(places - {(self.module, self.entry)}))

    @property
    def import_key(self) -> tuple[Any, ...]:
        """Two functions with the same key can be served by one import."""
        assert self.snapshot
        place = (self.working_folder, self.scratch, self.search_path, self.companion_files)
        return self.snapshot.digest, self.module, self.kept_folder, *place

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"live": None, "record": Record(), "defined_in": {}}
