"""Reading a job file, however an editor saved it."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from defarm.errors import DefarmError
from defarm.job.toml import parse
from defarm.job.validation import spelling
from defarm.text import decode

CODE_FOLDER = "code_folder"
_MAX_BYTES = 10_000_000
JobLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class JobSource:
    """A job as it was written."""

    document: dict[str, Any]
    name: str  # for messages
    folder: Path  # where the user's own files are looked for
    text: str | None = None


def _with_code_folder(source: JobSource) -> JobSource:
    """Acts on the key `code_folder`, and takes it out: a stored job finds its folder otherwise."""
    if not (key := spelling(CODE_FOLDER, source.document)):
        return source
    written = (document := dict(source.document)).pop(key)
    if not (isinstance(written, str | os.PathLike) and os.path.isdir(source.folder / written)):
        raise DefarmError(f"{CODE_FOLDER}: there is no folder {written!r}, seen from the job file")
    text = source.text and re.sub(
        rf"(?im)^[ \t]*{CODE_FOLDER}[ \t]*=.*\n", "", source.text, count=1
    )
    return JobSource(document, source.name, (source.folder / written).resolve(), text)


def read_job(path: Path) -> JobSource:
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
        if len(raw) > _MAX_BYTES:
            raise DefarmError("a job file may be at most 10 MB")
        text = decode(raw)
        return _with_code_folder(JobSource(parse(text), str(path), path.absolute().parent, text))
    except FileNotFoundError:
        raise DefarmError(f"{path}: no such job file; `defarm new` writes one") from None
    except OSError as error:
        raise DefarmError(f"{path}: cannot read the job file: {error.strerror}") from None
    except DefarmError as error:
        raise DefarmError(f"{path}: {error}") from None


def source_of(job: JobLike) -> JobSource:
    """Takes the path of a job file, or a dict with its keys."""
    if isinstance(job, Mapping):
        return _with_code_folder(JobSource(dict(job), "job", Path.cwd()))
    return read_job(Path(job))
