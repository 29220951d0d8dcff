"""How other programs count dates and times, and which of their display formats say that a number is one."""

import datetime
import re

from duckdb.sqltypes import DuckDBPyType

from survsql.data.types import is_numeric
from survsql.engine.quoting import identifier, literal

# SAS formats, without their widths. Some, such as DTDATE, show a date but take seconds.
_SAS_DATETIME = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|([BE]|IS|ND)8601(D[NTXZ]|LX)|NLDATM\w*|\w{3}DFDT"
)
_SAS_TIME = r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|([BE]|IS|ND)8601(T[MXZ]|LZ)|NLTIM(E|AP)"
_SAS_DATE = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|(WEEK|WORD)DAT[EX]|WEEKDAY"
    r"|(YY)?WEEK[UVW]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|([BE]|IS|ND)8601DA|NLDATE\w*"
    r"|\w{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|NENGO|MINGUO|HDATE|HEBDATE"
)
_SPSS_DATE = r"[AEJS]?DATE|QYR|MOYR|WKYR"
_SPSS_DATETIME = r"DATETIME|YMDHMS"
_SPSS_TIME = r"[DM]?TIME"

# The years that ended with a leap second, and those whose June did. Stata's %tC counts them, and its %tc does not.
_LEAPS_IN_DECEMBER = (1972, 1973, 1974, 1975, 1976, 1977, 1978, 1979, 1987, 1989, 1990, 1995, 1998, 2005, 2008, 2016)
_LEAPS_IN_JUNE = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)


def stata_time(value: str, display: str) -> str | None:
    """SQL for a Stata number as the date or timestamp that its format says it is, or None.

    Weeks, months, quarters, half-years, years and business days stay the counts that Stata itself computes with.
    """
    if re.match(r"%-?t?d", display):
        return _date("1960-01-01", value)
    if re.match(r"%-?tc", display):
        return _timestamp("1960-01-01", f"{value} * 1000")
    if re.match(r"%-?tC", display):
        leaps = f"len(list_filter({literal(_leap_seconds())}, lambda leap: leap <= {value}))"
        return _timestamp("1960-01-01", f"({value} - 1000 * {leaps}) * 1000")
    return None


def sas_time(value: str, display: str) -> str | None:
    """SQL for a SAS number as the date, timestamp or duration that its format says it is, or None."""
    name = _without_width(display)
    if re.fullmatch(_SAS_DATETIME, name):
        return _timestamp("1960-01-01", f"{value} * 1e6")
    if re.fullmatch(_SAS_TIME, name):
        return _duration(f"{value} * 1e6")
    return _date("1960-01-01", value) if re.fullmatch(_SAS_DATE, name) else None


def spss_time(value: str, display: str) -> str | None:
    """As `sas_time`, for SPSS, which counts everything in seconds."""
    name = _without_width(display)
    if re.fullmatch(_SPSS_DATETIME, name):
        return _timestamp("1970-01-01", f"({value} - 12219379200) * 1e6")  # its own origin is 14 October 1582
    if re.fullmatch(_SPSS_TIME, name):
        return _duration(f"{value} * 1e6")
    return _date("1582-10-14", f"{value} / 86400") if re.fullmatch(_SPSS_DATE, name) else None


def date_advice(text: str, kind: DuckDBPyType) -> str:
    """How to make a date of a column or an expression that is not one."""
    from_parts = "an expression such as make_date(year, month, 15)."
    if not is_numeric(kind) or kind.id == "boolean":
        return f"Make one with {from_parts}"
    is_name = re.fullmatch(r"[\w .]+", text)
    days = text if text.isidentifier() else identifier(text) if is_name else f"({text})"
    return (
        f"If it is a serial date from Excel, such as 43831, write DATE '1899-12-30' + floor({days})::INTEGER. SAS and "
        f"Stata count days from 1960-01-01, and R from 1970-01-01. If it is a year, use {from_parts}"
    )


def _without_width(display: str) -> str:
    return re.sub(r"\d*\.?\d*$", "", display.strip().upper(), count=1)


def _date(origin: str, days: str) -> str:
    return f"(DATE '{origin}' + floor({days})::INTEGER)"


def _timestamp(origin: str, microseconds: str) -> str:
    return f"(TIMESTAMP '{origin}' + {_duration(microseconds)})"


def _duration(microseconds: str) -> str:
    return f"to_microseconds(({microseconds})::BIGINT)"


def _leap_seconds() -> list[int]:
    """When each leap second began, in the milliseconds of %tC."""
    days = [datetime.date(year + 1, 1, 1) for year in _LEAPS_IN_DECEMBER]
    days += [datetime.date(year, 7, 1) for year in _LEAPS_IN_JUNE]
    origin = datetime.date(1960, 1, 1)
    return [1000 * ((day - origin).days * 86400 + earlier) for earlier, day in enumerate(sorted(days))]
