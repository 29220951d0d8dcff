"""Writing a file so that a failure leaves the old one intact."""

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from survsql.errors import DataError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, and move it onto `path` if the block succeeds.

    Until then only its owner can read it. It then takes the old file's permissions, or those of any new file.
    """
    given = Path(path).expanduser()
    if given.exists() and not given.is_file() and not given.is_dir():
        yield given  # a device or a pipe is written to, never replaced
        return
    target = given.resolve()
    if target.is_dir() or not target.parent.is_dir():
        problem = "it is a folder" if target.is_dir() else "its folder does not exist"
        raise DataError(f"Cannot write {os.fspath(path)!r}: {problem}.")
    with tempfile.TemporaryDirectory(prefix=".survsql-", dir=target.parent) as folder:
        scratch = Path(folder, f"unfinished{target.suffix}")
        scratch.touch()
        usual_mode = stat.S_IMODE(scratch.stat().st_mode)
        scratch.chmod(0o600)
        yield scratch
        scratch.chmod(stat.S_IMODE(target.stat().st_mode) if target.exists() else usual_mode)
        scratch.replace(target)
