"""When a macro's rows need not cross into Python one batch at a time, because Python can read the same files."""

import re
from collections.abc import Sequence

from survsql.plugin.reader import Reading
from survsql.verbs.stored import ModelVerb
from survsql.verbs.verb import Verb

# A column, or one compared with a whole number, means the same on any connection. Other expressions may not.
_PLAIN = re.compile(r'(\w+)|"([^"]+)"|\("?(\w+)"? (?:=|!=|<|<=|>|>=) \d+\)')


def is_direct(verb: Verb, reading: Reading | None, written: Sequence[str]) -> bool:
    """Whether the source is files, and the call's arguments are plain columns of them."""
    if reading is None or verb.counted:
        return False
    matches = [_PLAIN.fullmatch(text) for text in written if text != "NULL"]
    if isinstance(verb, ModelVerb) and any(match and match[3] for match in matches):
        return False  # a stored model reads only columns, and SQL makes an expression into one
    return all(match and (match[1] or match[2] or match[3]) in reading.table.names for match in matches)
