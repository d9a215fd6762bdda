"""Progress bars."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def progress_bar(items: Iterable[T], shown: bool, unit: str) -> Iterable[T]:
    """The items, with a bar on the standard error stream if it is to be shown."""
    if not shown:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, unit=unit)


@dataclasses.dataclass(unsafe_hash=True)
class StepBar:
    """A bar for a compiled loop to drive by callbacks. It opens anew on each run of that loop."""

    total: int
    bar: Any = dataclasses.field(default=None, compare=False)

    def update(self, step: Any, loss: Any) -> None:
        from tqdm.auto import tqdm

        if self.bar is None:
            self.bar = tqdm(total=self.total, unit="step")
        self.bar.set_postfix(loss=f"{np.asarray(loss):.6g}", refresh=False)
        self.bar.update(max(int(np.asarray(step)) - self.bar.n, 0))

    def close(self, _: Any) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None
