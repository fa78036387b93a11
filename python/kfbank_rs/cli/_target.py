"""The files that a command is asked to write."""

import os
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError


def check_target(option: str, path: Path, others: Iterable[Path | None]) -> None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    target = Path(os.path.realpath(path))
    if str(path) == "-" or (path.exists() and not path.is_file()):
        raise InputError(f"{option} needs a plain file, and {path} is not one")
    if not target.parent.is_dir():
        raise InputError(f"{option}: there is no folder {path.parent}")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{option}: the folder {path.parent} is not writable")
    for other in others:
        if other is not None and Path(os.path.realpath(other)) == target:
            raise InputError(f"{option} would overwrite {other}; choose another name")
