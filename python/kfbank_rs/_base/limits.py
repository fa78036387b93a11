"""Sizes past which input is refused at once, before any memory is taken for it."""

from typing import Final

MAX_STATES: Final = 512
MAX_CHANNELS: Final = 256
MAX_INPUTS: Final = 256
MAX_MODELS: Final = 4096
MAX_BANK_BYTES: Final = 4 * 2**30
