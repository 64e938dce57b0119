"""The command line. Commands import the library only when they run, so that --help is quick."""

import atexit
import gc
import logging
import signal
import sys
import threading
import warnings
from functools import partial

import click
from tqdm import tqdm

from distmmcem import __version__
from distmmcem.cli.apply import convert, predict
from distmmcem.cli.describe import inspect
from distmmcem.cli.findings import (
    classification,
    indices,
    likelihood_ratio,
    membership,
    merge,
    outcomes,
    profile,
    stability,
)
from distmmcem.cli.fit import classify, fit, select
from distmmcem.cli.growth import drift, update
from distmmcem.cli.impute import impute
from distmmcem.cli.report import report
from distmmcem.cli.simulate import simulate
from distmmcem.cli.wording import for_terminal
from distmmcem.io.places.addresses import without_secrets
from distmmcem.report.progress import progress_is_shown


class _Commands(click.Group):
    """Reports a user's mistake in a line or two, with no traceback."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, context: click.Context) -> object:
        logger, handler = logging.getLogger("distmmcem"), _ToStandardError()
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        if threading.current_thread() is threading.main_thread():  # so that a polite kill also cleans up
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            context.call_on_close(lambda: signal.signal(signal.SIGTERM, previous))
        # Most of a short command is importing, which makes many objects and no garbage.
        context.call_on_close(partial(gc.set_threshold, *gc.get_threshold()))
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)  # and Python would search them all once more as it ends
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("default", category=UserWarning)
                warnings.showwarning = lambda message, *rest, **more: logger.warning("%s", message)
                return super().invoke(context)
        except click.UsageError as error:
            raise _BriefUsageError(error) from None
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except (ValueError, OSError, RuntimeError, ImportError, MemoryError) as error:
            if context.params["debug"]:
                raise
            raise click.ClickException(for_terminal(without_secrets(str(error)) or type(error).__name__)) from None
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            sys.exit(130)
        finally:
            logger.removeHandler(handler)
            logger.setLevel(logging.NOTSET)


class _BriefUsageError(click.ClickException):
    exit_code = 2

    def __init__(self, error: click.UsageError) -> None:
        command = error.ctx.command_path if error.ctx else "distmmcem"
        hint = " A pattern of files goes in quotes." * ("unexpected extra argument" in error.format_message())
        super().__init__(f"{without_secrets(error.format_message())}{hint}\nSee '{command} --help'.")


class _ToStandardError(logging.Handler):
    """A warning about a column comes before the fit and again after it, and is shown once."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "routine") and not progress_is_shown():
            return
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        if prefix and record.getMessage() in self._warned:
            return
        self._warned.add(record.getMessage())
        tqdm.write(prefix + for_terminal(record.getMessage()), file=sys.stderr)  # above any progress line


@click.group(
    cls=_Commands,
    commands=[
        inspect,
        report,
        impute,
        fit,
        select,
        classify,
        update,
        drift,
        predict,
        profile,
        classification,
        indices,
        merge,
        membership,
        outcomes,
        stability,
        likelihood_ratio,
        convert,
        simulate,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__)
@click.option("--debug", is_flag=True, help="Show a traceback with an error.")
def main(debug: bool) -> None:
    """Gaussian mixture models for data with missing values, at any size.

    \b
    Examples:
      distmmcem inspect data.csv
      distmmcem report data.csv -o report.html
      distmmcem select data.csv -o model.json
      distmmcem impute data.csv -o filled.csv
      distmmcem fit big.zarr -g 3 --workers 4 -o model.json
    """
