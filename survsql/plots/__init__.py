"""Figures. Results import this package only when asked to plot."""

from survsql.errors import how_to_install

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(f"Plots need matplotlib. {how_to_install('plot', 'matplotlib')}") from error
