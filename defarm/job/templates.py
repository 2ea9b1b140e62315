"""The job files that `defarm new` offers. They are the files in the project's jobs folder."""

from pathlib import Path

from defarm.errors import DefarmError, choose

_PACKAGE = Path(__file__).parent.parent
# A wheel carries a copy of the checkout's jobs folder.
_JOBS = _PACKAGE / "jobs" if (_PACKAGE / "jobs").is_dir() else _PACKAGE.parent / "jobs"


def template_paths() -> dict[str, Path]:
    """Returns them by name, with those in subfolders last."""
    paths = sorted(_JOBS.rglob("*.toml"), key=lambda path: (path.parent != _JOBS, path))
    return {path.relative_to(_JOBS).with_suffix("").as_posix(): path for path in paths}


def summaries() -> dict[str, str]:
    """Returns each template's first line, by its name."""
    texts = {name: path.read_text(encoding="utf-8") for name, path in template_paths().items()}
    return {name: text.partition("\n")[0].removeprefix("# ") for name, text in texts.items()}


def write_template(written: str, folder: Path) -> list[Path]:
    """Copies the job file, and its Python and data files if it has any. Nothing is overwritten."""
    templates = template_paths()
    name = written.removesuffix(".toml").removeprefix("jobs/")
    by_stem = {path.stem: full_name for full_name, path in templates.items()}
    name = choose("template", by_stem.get(name, name), templates)  # its subfolder may be left out
    sources = (templates[name].with_suffix(suffix) for suffix in (".toml", ".py", ".csv"))
    return write_new({path.name: path.read_bytes() for path in sources if path.exists()}, folder)


def write_new(contents: dict[str, bytes], folder: Path) -> list[Path]:
    """Writes all of these files or none, and overwrites nothing."""
    targets = [folder / name for name in contents]
    if taken := [target for target in targets if target.exists()]:
        raise DefarmError(
            f"{taken[0]} exists already; move it, or choose another folder with --out"
        )
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for target, content in zip(targets, contents.values(), strict=True):
            target.write_bytes(content)
    except OSError:
        for target in targets:  # or they would be in the way of the next attempt
            target.unlink(missing_ok=True)
        raise
    return targets
