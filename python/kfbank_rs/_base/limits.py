"""Sizes past which input is refused at once, before any memory is taken for it."""

from typing import Final

from ..errors import InputError

MAX_STATES: Final = 512
MAX_CHANNELS: Final = 256
MAX_INPUTS: Final = 256
# The past values that a fitted model may keep under a channel bank.
MAX_HISTORY: Final = 2**20
# The nodes in the graph of one function, its derivatives included, and the length of its text.
MAX_OPERATIONS: Final = 200_000
MAX_EQUATION_TEXT: Final = 4_000_000
MAX_MODELS: Final = 4096
MAX_BANK_BYTES: Final = 4 * 2**30


def check_bytes(what: str, needed: int, advice: str = "", limit: int = MAX_BANK_BYTES) -> None:
    """Refuse to take over `limit` bytes. `what` is the start of the message, with its verb."""
    if needed > limit:
        raise InputError(
            f"{what} {needed / 2**30:.1f} GiB, but the limit is {limit // 2**30} GiB{advice}"
        )
