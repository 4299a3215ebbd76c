"""The `hybrid` command: argument parsing and printing.

Commands import what they need when they run, so that help does not wait for torch.
"""

import atexit
import os
import signal
import sys
import threading

from hybrid.cli import (
    align,
    check,
    compare,
    crossval,
    demo,
    evaluate,
    finetune,
    info,
    lm,
    pronounce,
    recognize,
    rescorer,
    retrain,
    settings,
    train,
    tune,
)
from hybrid.cli.options import app
from hybrid.cli.printing import complain, start_logging
from hybrid.errors import HybridError

for command in (
    recognize.recognize,
    align.align,
    demo.demo,
    train.train,
    evaluate.evaluate,
    compare.compare,
    finetune.finetune,
    tune.tune,
    retrain.retrain,
    crossval.crossval,
    lm.lm,
    rescorer.rescorer,
    pronounce.pronounce,
    check.check,
    info.info,
    settings.settings,
):
    app.command()(command)


def main() -> None:
    start_logging()
    if threading.current_thread() is threading.main_thread():  # so that temporary files are removed
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="hybrid")
    except HybridError as error:
        complain(str(error))
        sys.exit(1)
    except MemoryError:
        complain("out of memory; use shorter recordings or a smaller model")
        sys.exit(1)
    except BrokenPipeError:  # whoever read the output has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        complain(
            f"{error.filename or ''}: {error.strerror or error}; check the path and the free space"
        )
        sys.exit(1)
    finally:
        if "WORLD_SIZE" in os.environ:
            from hybrid.training import distributed

            distributed.leave()


def program() -> None:
    """As `main`. One sentence is soon recognised, and unloading torch would add a sixth to that."""
    try:
        main()
    except SystemExit as ended:
        if sys.argv[1:2] != ["recognize"] or not isinstance(ended.code, int):
            raise
        atexit._run_exitfuncs()
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(ended.code)
