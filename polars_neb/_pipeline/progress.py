"""The optional progress bar."""

from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any


def progress_bar(shown: bool) -> Any:
    """tqdm, or something like it that shows nothing."""
    if not shown:
        return lambda **_: nullcontext(SimpleNamespace(update=lambda done: None))
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            'progress=True needs tqdm: pip install ".[progress]" in a clone of polars-neb'
        ) from error
    return tqdm
