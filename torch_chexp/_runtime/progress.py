"""Progress bars, for the calls that can take minutes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(
    is_wanted: bool, name: str, total: float
) -> Iterator[Callable[[float, str], None]]:
    """Gives a function that takes how much is done, and a remark. The bar goes to stderr."""
    if not is_wanted:
        yield lambda _done, _remark: None
        return
    from tqdm.auto import tqdm  # which is slow to import

    layout = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"
    bar: Any = tqdm(desc=name, total=total or 1, bar_format=layout, leave=False, miniters=0)

    def show(done: float, remark: str) -> None:
        bar.set_postfix_str(remark, refresh=False)
        bar.update(min(max(done, bar.n), total) - bar.n)

    with bar:
        yield show
