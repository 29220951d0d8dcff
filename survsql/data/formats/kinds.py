"""Which format a file is in, by its suffix and its first bytes."""

import os
import re

from survsql.errors import DataError

PARQUET = (".parquet", ".parq", ".pq")
TEXT = tuple(kind + packed for kind in (".csv", ".tsv", ".txt") for packed in ("", ".gz", ".zst"))
JSON = tuple(kind + packed for kind in (".jsonl", ".ndjson", ".json") for packed in ("", ".gz", ".zst"))
ARROW = (".arrow", ".arrows", ".feather", ".ipc")
EXCEL = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
R = (".rds", ".rdata", ".rda")
STATISTICAL = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".zsav": "sav", ".por": "por"}
SUFFIXES = (*PARQUET, *TEXT, *JSON, *ARROW, *EXCEL, *R, *STATISTICAL)

_EXPORT = "Save the table as Parquet or CSV."
_UNPACK = "Unpack it first."
_ATTACH = "Open it with DuckDB, and give a table's name with that `connection`."
# Formats that are not read: how each begins, its suffixes, its name, and what to do.
_NOT_READ = (
    (rb"PK\x03\x04", ".zip", "a ZIP archive", f"{_UNPACK} If it is a workbook, give it the suffix .xlsx."),
    (rb"BZh\d1AY", ".bz2", "packed with bzip2", _UNPACK),
    (rb"\xfd7zXZ", ".xz", "packed with xz", _UNPACK),
    (rb"7z\xbc\xaf", ".7z", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", ".rar", "a RAR archive", _UNPACK),
    (rb".{257}ustar", ".tar .tgz .tar.gz", "a tar archive", _UNPACK),
    (rb"SQLite format 3\0", ".sqlite .sqlite3", "a SQLite database", _ATTACH),
    (rb".{8}DUCK..\0\0", ".duckdb", "a DuckDB database", _ATTACH),
    (rb".{4}Standard (Jet|ACE) DB", ".mdb .accdb", "an Access database", _EXPORT),
    (rb"MATLAB \d\.\d MAT", ".mat", "a MATLAB file", _EXPORT),
    (rb"\x89HDF", ".h5 .hdf5 .hdf", "an HDF5 file", _EXPORT),
    (rb"ORC[\0-\x08\x11]", ".orc", "an ORC file", _EXPORT),
    (rb"Obj\x01", ".avro", "an Avro file", _EXPORT),
    (rb"\x80[\x02-\x05]", ".pkl .pickle", "a Python pickle", "Load it yourself, and give the frame."),
    (rb"\x93NUMPY", ".npy .npz", "a NumPy file", _EXPORT),
    (rb"%PDF-", ".pdf", "a PDF document", _EXPORT),
    (rb"\*\*COMPRESSED\*\*", ".cport", "a SAS CPORT file", "Export it from SAS with the XPORT engine."),
    (rb"(?i:(\xef\xbb\xbf)?\s*<(!doctype html|html|table)\b)", ".html .htm", "an HTML page", _EXPORT),
    (rb"(\xef\xbb\xbf)?<\?xml", ".xml", "an XML document", _EXPORT),
    (None, ".sas7bcat", "a SAS catalogue of formats", "Give the .sas7bdat file."),
    (None, ".fst", "an fst file of R", _EXPORT),
    (None, ".qs .qs2", "a qs file of R", _EXPORT),
    (None, ".dbf", "a dBase file", _EXPORT),
    (None, ".numbers", "a spreadsheet of Apple Numbers", _EXPORT),
    (None, ".doc .docx", "a Word document", _EXPORT),
    (None, " ".join(f"{kind}.gz" for kind in (*STATISTICAL, *EXCEL, *ARROW)), "packed with gzip", _UNPACK),
)


def file_kind(path: str) -> str:
    """By the suffix, unless the first bytes say otherwise: exports named .xls are often text, and the reverse."""
    name = path.lower()
    suffix = os.path.splitext(name)[1]
    if suffix in PARQUET:
        return "parquet"
    if "://" in path:
        if name.endswith((*ARROW, *EXCEL, *R, *STATISTICAL)):
            raise DataError(f"Only Parquet, CSV and JSON are read from an address. Download {path!r} first.")
        return "json" if name.endswith(JSON) else "text"
    with open(path, "rb") as file:
        start = file.read(512)
    if suffix in STATISTICAL and not start.startswith(b"**COMPRESSED**"):
        return STATISTICAL[suffix]
    if start.startswith(b"PAR1"):
        return "parquet"
    if suffix in EXCEL and start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "excel"
    if suffix in ARROW or start.startswith((b"ARROW1\0", b"\xff\xff\xff\xff")):
        return "arrow"
    if suffix in R:
        return "r"
    if name.endswith(JSON) or (not name.endswith(TEXT) and re.match(rb'\s*(\[\s*)?\{\s*"', start)):
        return "json"
    is_binary = b"\0" in start or start.startswith(b"\x1f\x8b")
    named = [row for row in _NOT_READ if is_binary and name.endswith(tuple(row[1].split()))]
    for _, _, what, advice in named + [row for row in _NOT_READ if row[0] and re.match(row[0], start, re.DOTALL)]:
        raise DataError(f"{path!r} is {what}, which survsql does not read. {advice}")
    return "text"
