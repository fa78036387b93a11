"""Set-up for all tests."""

import gc
import signal

# A shell starts background jobs with SIGINT ignored, and the tests of Ctrl-C would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    # Cargo's builds are the longest tests. Begun last, they would leave the other cores idle.
    items.sort(key=lambda item: not hasattr(item.module, "cargo"))


def pytest_collection_finish():
    # The libraries and the tests stay to the end, so the garbage collector need not walk them.
    gc.freeze()
