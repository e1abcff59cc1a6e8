"""The command line."""

from __future__ import annotations

import json
import os
import sys

from .._errors import BackendUnavailableError
from .._files import printable
from . import arguments, solving

_BAD_INPUT = (ValueError, TypeError, OSError, MemoryError, ImportError, BackendUnavailableError)


def main(argv: list[str] | None = None) -> int:
    args = arguments.parse(sys.argv[1:] if argv is None else argv)
    try:
        return args.run(args)
    except BrokenPipeError:  # the reader has seen enough; the last flush must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except _BAD_INPUT as error:
        # A message about a file quotes its name and its cells, which must stay as they are.
        message = str(error) if error.__cause__ else solving.in_flags(str(error))
        message = message or "there is not enough memory"
        print(f"gpukacz: {printable(message)}", file=sys.stderr)
        if getattr(args, "json", False):
            print(json.dumps({"error": message}))
        return solving.BAD_INPUT
    except KeyboardInterrupt:
        return 130
