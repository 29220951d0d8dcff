"""Runs one program once, and prints its seconds, peak memory and answer as JSON."""

import importlib
import json
import re
import sys
import time
import warnings
from pathlib import Path


def _load_compiled_loops() -> None:
    """The small file would not need them."""
    from survsql import kernels
    from survsql.kernels import compiling, loops  # noqa: F401

    if kernels.suit(kernels.LARGE_ROWS):
        compiling.load_all()


def main(program: str, small: str, path: str, options: str) -> None:
    """A first run on a small file does the imports. On every side they are left out of the time."""
    warnings.simplefilter("ignore")
    module, name = program.split(".")
    function = getattr(importlib.import_module(f"benchmarks.{module}"), name)
    if module != "peers":
        _load_compiled_loops()
    for file in (small, path):
        start = time.perf_counter()
        answer = function(file, **json.loads(options))
        if callable(answer):  # a step after the fit, timed alone
            start = time.perf_counter()
            answer = answer()
        seconds = time.perf_counter() - start
    peak = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]
    print(json.dumps({"seconds": seconds, "gigabytes": int(peak) * 1024 / 1e9, "answer": list(map(float, answer))}))


if __name__ == "__main__":
    main(*sys.argv[1:])
