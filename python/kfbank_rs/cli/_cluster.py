"""A connection to a Dask scheduler."""

from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager
from importlib import import_module

from ..errors import InputError

_CONNECT_SECONDS = 10


@contextmanager
def connect(address: str) -> Iterator[Executor]:
    """Yield an executor for the cluster whose scheduler is at `address`."""
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'kfbank_rs[dask]'") from None
    # Given no address, Dask would look for a cluster of its own choosing.
    if not address.strip():
        raise InputError("--scheduler is empty; give an address such as tcp://HOST:8786")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            # Pure calls would be shared with other clients, though the file may have changed.
            yield client.get_executor(pure=False)
        except (distributed.KilledWorker, CancelledError) as error:
            raise InputError(f"the cluster at {address} did not finish: {error!r}") from None
