"""Writing a file so that a kill or a full disk leaves the old one or the new one, never a part."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from ..errors import InputError


def write_atomically(path: Path, content: bytes) -> None:
    """Replace the file at `path`, or the one that it links to. It keeps its mode."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".kfbank-{os.urandom(6).hex()}.tmp"
    try:
        old = target.stat() if target.exists() else None
        if old and not stat.S_ISREG(old.st_mode):
            raise InputError(f"{path}: cannot write it: it is not a plain file")
        # The content of a private file is never readable by others, even in the draft.
        mode = 0o600 if old else 0o666
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old:
            _inherit(draft, old)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _inherit(draft: Path, old: os.stat_result) -> None:
    if hasattr(os, "chown"):
        # Only root can give a file away, but any member of its group can keep that.
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    draft.chmod(stat.S_IMODE(old.st_mode))
