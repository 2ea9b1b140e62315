"""The README and the requirements of a reviewer's archive: how to repeat it, and what it lacks."""

import posixpath
import re
import shlex
from dataclasses import dataclass

from defarm.analysis.export.archive_code import OwnCode
from defarm.store.manifest import Manifest
from defarm.usercode.provenance.packages import requirements_for
from defarm.version import PYTHON, __version__

_PINNED = ("numpy", "numba", "llvmlite", "scipy", "pyarrow", "ray", "optproblems", "minionpy")
# A results folder is untrusted, and a line of requirements.txt could also name a URL or an option.
_REQUIREMENT = re.compile(r"\w[\w.-]*==[\w.!+-]+")
_CONTENTS = """\
| Path | What it holds |
|---|---|
| `report.html` | All tables, tests and plots on one page |
| `final_results.csv` | A row for each run |
| `tables/`, `plots/` | The same, for a paper |
| `results/` | The whole results folder, with each run's trace as Parquet |
| `code/` | The job, and the code and data that it uses |"""


@dataclass(frozen=True)
class Requirements:
    text: str
    lacking: list[str]


def requirements_of(manifest: Manifest, modules: set[str]) -> Requirements:
    """Pins the libraries that defarm uses, and the packages of these third-party modules."""
    versions = manifest.versions
    pins = {name: f"{name}=={versions[name]}" for name in _PINNED if name in versions}
    lacking = []
    for module in sorted(modules):
        noted = manifest.packages.get(module)
        requirements = noted or requirements_for(module)
        if not requirements:
            lacking.append(f"the version of {module}, which the code imports but is not installed")
        elif not noted and module not in versions:
            lacking.append(
                f"the version of {module} with which the trials ran, which was not recorded; "
                "requirements.txt has the one that is installed now"
            )
        elif len(requirements) > len({each.partition("==")[0] for each in requirements}):
            lacking.append(
                f"one version of {module} for all trials, as they were submitted with "
                f"{' and '.join(requirements)}; requirements.txt has the last"
            )
        if noted or module not in versions:
            pins |= {each.partition("==")[0]: each for each in requirements}
    lines = filter(_REQUIREMENT.fullmatch, pins.values())
    return Requirements(text="".join(f"{line}\n" for line in lines), lacking=lacking)


def _seed_options(seeds: int | list[int] | None) -> list[str]:
    """Returns the options for the seeds that `submit` was given in place of the job's."""
    if not seeds:
        return []
    if isinstance(seeds, int):
        return ["--seeds", str(seeds)]
    return ["--seeds", str(max(seeds) + 1), "--only", f"seed={','.join(map(str, seeds))}"]


def commands_for(
    manifest: Manifest, code: OwnCode, place: str, job: str | None, can_repeat: bool
) -> list[str]:
    """Returns the shell's lines. `place` is the job's folder in the archive, `job` its file."""

    def path(name: str) -> str:
        return posixpath.normpath(posixpath.join(place, name))

    lines = []
    if programs := sorted(path(name) for name, file in code.files.items() if file.is_program):
        lines.append(f"chmod +x {shlex.join(programs)}    # not every unzip keeps this")
    if code.search_path:
        folders = ":".join(f'"$PWD"/{shlex.quote(path(name))}' for name in sorted(code.search_path))
        lines.append(f'export PYTHONPATH={folders}"${{PYTHONPATH:+:$PYTHONPATH}}"')
    if can_repeat:
        lines.append("defarm verify results    # runs a sample of the trials again, and compares")
    else:
        lines.append("defarm verify results --sample 0    # checks that the files are whole")
    if job:
        start = "."
        if code.working_folders:
            start = path(min(code.working_folders))
            lines.append(f"cd {shlex.quote(start)}    # the model reads files from here")
        job_file = posixpath.relpath(f"/{path(job)}", f"/{start}")
        if job_file.startswith("-"):
            job_file = f"./{job_file}"
        out = posixpath.relpath("/again", f"/{start}")
        words = [job_file, "--out", out, *_seed_options(manifest.seeds)]
        lines.append(f"defarm submit {shlex.join(words)}    # runs the whole job")
    return lines


def _as_text(words: str) -> str:
    """Keeps Markdown from reading a user's names as markup."""
    return re.sub(r"([\\`*\[\]<>&~]|\b_|_\b)", r"\\\1", " ".join(words.splitlines()))


def readme_of(manifest: Manifest, commands: list[str], lacking: list[str], notes: list[str]) -> str:
    release = manifest.versions.get("defarm", __version__)
    python = manifest.versions.get("python", PYTHON)
    paragraphs = [
        "# How to repeat this study",
        f"It was made with defarm {release} on Python {python}. Install that version of defarm, "
        "and run `pip install -r requirements.txt`. Then, in this folder:",
        "\n".join(["```shell", *commands, "```"]),
        "Those commands run the code in this archive. With a large `--sample N`, `verify` runs "
        "every trial again. Other programs that the code starts, and environment variables that "
        "it reads, are yours to provide.",
        _CONTENTS,
    ]
    if lacking:
        paragraphs.append("Not in this archive, and needed to repeat its runs:")
        paragraphs.append("\n".join(f"- {_as_text(each)}" for each in lacking))
    return "\n\n".join([*paragraphs, *filter(None, notes)]) + "\n"
