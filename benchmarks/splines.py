"""The spline model, and where to find its peers in R."""

import functools
import os
import shutil
import subprocess
from collections.abc import Iterable

PEERS = ("flexsurv", "rstpm2")
# Debian has neither package, so they may be in another R than the one that runs the other peers.
RSCRIPT = os.environ.get("SPLINES_RSCRIPT", "Rscript")


@functools.cache
def peers() -> tuple[str, ...]:
    """The programs of `splines.R`, if R has the packages."""
    missing = f"quit(status = sum(!c{PEERS} %in% .packages(all.available = TRUE)))"
    found = shutil.which(RSCRIPT) and not subprocess.run([RSCRIPT, "-e", missing], check=False).returncode
    return tuple(f"R.{name}" for name in PEERS if found)


def spline(path: str, time: str, terms: list[str], memory_limit: str | None = None) -> Iterable[float]:
    import survsql as ss

    con = None if memory_limit is None else ss.connect(memory_limit=memory_limit)
    return ss.parametric(path, time, "died", terms, distribution="spline", connection=con).table["coef"][1:-3]
