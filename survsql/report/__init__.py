"""The tables of a paper, as a journal prints them. Only the names listed here are public."""

from survsql.report.table_one import characteristics

__all__ = ["characteristics"]
