"""The command line. The scripts in jobs/ come in through `main` too."""

import atexit
import gc
import sys
from collections.abc import Sequence

from glam_spark.cli.failures import telling_of_ctrl_c
from glam_spark.credentials import hiding
from glam_spark.errors import InputError


def main(arguments: Sequence[str] | None = None, *, from_script: bool = False) -> None:
    """Run a command and exit: with 2 and one message after a user's mistake.

    The scripts in jobs/ say `from_script`, for which the engine `auto` is Spark. They return
    after a success, since Databricks takes any exit for a failure.
    """
    if arguments is None:  # so the process is this command's own
        _collect_less_garbage()
    with telling_of_ctrl_c():
        from glam_spark.cli import commands, session  # here, so that Ctrl-C is caught meanwhile

        token = session.from_script.set(from_script)
        try:
            commands.app(arguments, prog_name="glam-spark")
        except InputError as error:
            print(hiding({})(f"error: {error}"), file=sys.stderr)
            sys.exit(2)
        except SystemExit as stopped:
            if stopped.code or not from_script:
                raise
        finally:
            session.from_script.reset(token)


def _collect_less_garbage() -> None:
    """Python would spend a second searching the libraries' objects, on import and on exit."""
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
