"""The entry point. Heavy libraries are imported only once the arguments are known to be good."""

import atexit
import contextlib
import gc
import io
import os
import signal
import sys
import time

from distsum.cli.arguments import parse
from distsum.cli.errors import complain
from distsum.core.errors import DistsumError
from distsum.process.control import SIGNALS, Control, abandoned_call_blocks_exit
from distsum.process.launch import launcher_also_started_rank_zero, launcher_rank


def main(arguments: list[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # batch jobs often have an ASCII locale
    arguments = sys.argv[1:] if arguments is None else arguments
    # Other commands need no other rank, and a rank's own script may run them on files of its own.
    speaks = (
        launcher_rank() == 0 if arguments[:1] == ["run"] else not launcher_also_started_rank_zero()
    )
    try:
        with contextlib.redirect_stdout(sys.stdout if speaks else io.StringIO()):
            parsed = parse(arguments)
        if parsed.command == "run":
            control = Control()
            control.catch_signals()  # before the imports, or an early signal would kill the job
            atexit.register(_ignore_signals)
            # Every BLAS reads this, unless the user has set that library's own variable.
            os.environ["OMP_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS") or "1"
            gc.disable()  # searching the libraries' objects for cycles is a tenth of the start-up
            from distsum.cli.run import run

            gc.freeze()
            gc.enable()
            code = run(parsed, control)
            if abandoned_call_blocks_exit():
                from distsum.parallel.team import leave

                leave(code)
            return code
        if not speaks:
            return 0
        if parsed.command == "report":
            from distsum.cli.report import report

            return report(parsed)
        if parsed.command == "init":
            from distsum.cli.init import init

            return init(parsed)
        from distsum.cli.generate import generate

        return generate(parsed)
    except DistsumError as error:
        if not speaks:
            time.sleep(1.0)  # a launcher that sees one process fail may end the one that explains
        return complain(error, speaks)
    except KeyboardInterrupt:
        return 130


def _ignore_signals() -> None:
    """Python drops its handlers as it exits; a late signal would then replace the exit code."""
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)
