"""The dmincos command: results on standard output, progress and errors on standard error."""

from __future__ import annotations

import io
import os
import re
import signal
import sys
import warnings

from dmincos.cli.reports import say
from dmincos.errors import ClusterError, ConvergenceError, InputError

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


# The library's advice names its own keywords.
_AS_FLAGS = {
    r"constraints='nullspace'": "--constraints nullspace",
    r"pass those rows as constraints": "pass those rows with --constraints; for a sum of zero, --constraints sum",
    r"\bfactor=True": "--factor",
    r"\bfactor=False": "--no-factor",
    r"\b(method|traces|scaling)='(\w+)'": r"--\1 \2",
    r"\b([ar]tol)=": r"--\1 ",
    r" and factor='auto'": ", without --factor,",
    r"Pass atol, such as": "Pass a tolerance, such as",
    r"\bdamp=": "--damp",
    r'\bwith layout="': 'with --layout "',
}


def _fail(message: object, code: int) -> int:
    for keyword, flag in _AS_FLAGS.items():
        message = re.sub(keyword, flag, str(message))
    say(message)
    return code


def run(arguments: list[str]) -> int:
    """Run one command and return its exit code."""
    try:
        from dmincos.cli.commands import app

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _fail(f"warning: {message}", 0)  # type: ignore[assignment]
            app(arguments, prog_name="dmincos")
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            return _fail("interrupted. With -o FILE.zarr or --checkpoint, the same command resumes", INTERRUPTED)
        return stop.code if isinstance(stop.code, int) else int(bool(stop.code))
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    except ConvergenceError as error:
        return _fail(error, NOT_CONVERGED)
    except (InputError, ClusterError, OSError) as error:
        return _fail(error, BAD_INPUT)
    except MemoryError as error:
        return _fail(f"out of memory ({error}). Use -o FILE.zarr, smaller --chunks, or a cluster", BAD_INPUT)
    return 0


def main() -> None:
    # A batch system ends a job with SIGTERM; unwinding lets us cancel the workers' jobs.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console or a pipe may lack a character
        sys.stdout.reconfigure(errors="backslashreplace")
    code = run(sys.argv[1:])
    if code == INTERRUPTED:  # do not wait for threads that are still inside a block
        sys.stderr.flush()
        os._exit(code)
    sys.exit(code)
