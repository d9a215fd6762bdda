import gc

import pytest


@pytest.fixture(scope="module", autouse=True)
def collect_leftovers():
    """A client's unclosed file would otherwise warn in some later test, which may take any warning for an error."""
    yield
    gc.collect()
