"""Running chunks of a batch, here or on workers."""

from collections.abc import Generator, Sequence

from joblib import Parallel, delayed, effective_n_jobs

from surrogate_is.simulators.base import Outcome, Runs, Simulator


def execute(
    simulator: Simulator, chunks: Sequence[Runs], n_jobs: int | None
) -> Generator[Outcome, None, None]:
    """Yield each chunk's outcome as soon as it is known. Closing the generator stops the work."""
    if effective_n_jobs(n_jobs) == 1:
        yield from map(simulator.run, chunks)
    else:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator_unordered")
        yield from parallel(delayed(simulator.run)(chunk) for chunk in chunks)
