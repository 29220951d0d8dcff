"""The command line. Heavy imports wait until a command runs, so that `--help` is instant."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from survsql.cli.parser import parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, or 2 for a mistake in the data or the options, or 130 if interrupted."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        import duckdb

        from survsql.cli.commands import run_command
        from survsql.engine.session import is_interruption
        from survsql.errors import DataError

        with warnings.catch_warnings(), _termination_as_ctrl_c():
            warnings.simplefilter("default")
            warnings.showwarning = lambda message, *_: print(f"survsql: warning: {message}", file=sys.stderr)
            try:
                run_command(arguments)
                sys.stdout.flush()
            except BrokenPipeError:  # as in `survsql km ... | head`
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            except Exception as error:
                if is_interruption(error):
                    raise KeyboardInterrupt from None
                if not isinstance(error, DataError | duckdb.Error | OSError | ImportError):
                    raise
                print(f"survsql: error: {str(error).rpartition('UDF: DataError: ')[2]}", file=sys.stderr)
                return 2
    except KeyboardInterrupt:
        print("survsql: interrupted", file=sys.stderr)
        return 130
    return 0


@contextmanager
def _termination_as_ctrl_c() -> Iterator[None]:
    """A scheduler's SIGTERM, or a closed terminal, would end Python at once and leave unfinished files behind."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if is_main and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, signal.default_int_handler)
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
