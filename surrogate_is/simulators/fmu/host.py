"""The script of the process in which an FMU runs. So that it starts quickly, it imports FMPy alone.

It unpacks the FMU once, and answers each pickled request on standard input with a pickled answer.
"""

import os
import pickle
import shutil
import signal
import sys
from contextlib import suppress
from typing import Any


def _serve(path: str, folder: str) -> None:
    # Whatever the FMU prints goes to the log, and whatever it reads is empty.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    import fmpy

    fmpy.extract(path, folder)
    description = fmpy.read_model_description(folder, validate=False)
    answer: Any = None  # The first says that all is ready.
    with suppress(EOFError, BrokenPipeError):
        while True:
            answers.write(pickle.dumps(answer))
            answers.flush()
            answer = _simulate(folder, description, pickle.load(requests))


def _simulate(folder: str, description: Any, options: dict[str, Any]) -> Any:
    """The times and the outputs by name, or the text of an error."""
    import fmpy

    def has_advanced(time: float, recorder: Any) -> bool:
        # FMPy would repeat a step that the FMU discards for ever.
        return description.coSimulation is None or time > recorder.rows[-2][0]

    try:
        result = fmpy.simulate_fmu(
            folder,
            model_description=description,
            step_finished=has_advanced,
            remote_platform=None,
            debug_logging=True,  # Without it, some FMUs do not say why they fail.
            logger=_log,
            **options,
        )
    except Exception as error:
        return str(error).rstrip(".") or repr(error)
    return {name: result[name].astype(float).tolist() for name in ("time", *options["output"])}


def _log(*arguments: Any) -> None:
    """Print warnings and errors. Each version of FMI ends with a status, a category and a text."""
    status, _, message = arguments[-3:]
    if status and message:
        print(message.decode(errors="replace"), file=sys.stderr)


def _main(path: str, folder: str) -> None:
    """Serve, and remove the unpacked FMU even if the study's process was killed."""

    def leave(number: int, _: Any) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    signal.signal(signal.SIGTERM, leave)
    try:
        _serve(path, folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
