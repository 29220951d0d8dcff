"""Checks of a SAS transport file. It does not say how many rows it has, so a reader stops wherever the file does."""

import mmap
import re

from survsql.errors import DataError

_RECORD = 80  # bytes; the last record is filled with blanks
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:V8)? +HEADER RECORD!{7}")
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8) +HEADER RECORD!{7}")


def check_transport(path: str, row_bytes: int) -> None:
    """Refuse a file that ends within a record or a row, or that holds more than one data set."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = next((header.start() + _RECORD for header in _ROWS.finditer(content)), None)
        if start is not None and _MEMBER.search(content, start):
            raise DataError(f"{path!r} holds more than one data set. Export the one to analyse to a file of its own.")
        left_over = 0 if start is None else (len(content) - start) % max(row_bytes, 1)
        rest = content[len(content) - left_over :]
        if start is None or len(content) % _RECORD or rest.strip(b" \0"):
            raise DataError(f"{path!r} is cut short: it ends in the middle of a record. Copy or export it again.")
