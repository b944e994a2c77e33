"""The progress bar."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

__all__ = ["progress_bar"]

# Seconds before a bar appears.
DELAY = 1.0


def _ignore(name: str, threads: int, fraction: float) -> None:
    pass


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Callable[[str, int, float], None]]:
    """Yields the engine's callback, which does nothing without tqdm."""
    bar = None
    if wanted:
        try:
            with warnings.catch_warnings():
                # In a notebook without ipywidgets it warns, and then draws a text bar.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
        except ImportError:
            pass
        else:
            layout = "{l_bar}{bar}| {elapsed}<{remaining}"
            bar = tqdm(total=100, delay=DELAY, leave=False, bar_format=layout)
    if bar is None:
        yield _ignore
        return

    def advance(name: str, threads: int, fraction: float) -> None:
        bar.set_description(f"{name} x {threads}", refresh=False)
        bar.update(int(100 * fraction) - bar.n)

    with bar:
        yield advance
