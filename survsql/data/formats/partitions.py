"""The columns that folders such as `site=3` give. Only folders below the path that the user gave count."""

import itertools
import os
import re
import urllib.parse
from collections.abc import Mapping, Sequence

from survsql.engine.quoting import identifier, literal

Partitions = tuple[tuple[str, str], ...]
_TYPES = {"BIGINT": r"0|-?[1-9]\d{0,17}", "DATE": r"\d{4}-\d\d-\d\d"}


def root_folder(patterns: Sequence[str]) -> str:
    """The deepest folder that holds all that these absolute paths, folders and globs name."""
    folders = []
    for folder in patterns:
        while "://" not in folder and not os.path.isdir(folder) and folder != os.path.dirname(folder):
            folder = os.path.dirname(folder)
        folders.append(folder)
    if any("://" in folder for folder in folders):
        steps = zip(*(folder.split("*")[0].split("/")[:-1] for folder in folders), strict=False)
        return "/".join(step[0] for step in itertools.takewhile(lambda step: len(set(step)) == 1, steps))
    try:
        return os.path.commonpath(folders)
    except ValueError:  # they are on different drives
        return ""


def partitions(path: str, root: str = "") -> Partitions:
    """The name and value of each such folder between `root` and a file. A missing value is empty."""
    folders = os.path.dirname(path).removeprefix(root).replace(os.sep, "/").split("/")
    pairs = (folder.split("=") for folder in folders if folder.count("=") == 1)
    return tuple(
        (name, "" if value == "__HIVE_DEFAULT_PARTITION__" else urllib.parse.unquote(value))
        for name, value in pairs
        if name
    )


def beyond(pairs: Partitions, names: Sequence[str]) -> Partitions:
    """Those that a file with these columns lacks: a folder never replaces a column."""
    own = {name.lower() for name in names} if pairs else ()
    return tuple(pair for pair in pairs if pair[0].lower() not in own)


def partition_types(pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    """The SQL type of each column, from all of its values."""
    types = {}
    for name in dict(pairs):
        values = {value for other, value in pairs if other == name} - {"", "NULL"}
        fitting = (kind for kind, form in _TYPES.items() if all(re.fullmatch(form, text) for text in values))
        types[name] = next(fitting, "VARCHAR")
    return types


def constants(pairs: Partitions, types: Mapping[str, str]) -> str:
    """SQL that adds these columns to a select list."""
    return "".join(
        f", {literal(None if value in ('', 'NULL') else value)}::{types[name]} AS {identifier(name)}"
        for name, value in dict(pairs).items()
    )
