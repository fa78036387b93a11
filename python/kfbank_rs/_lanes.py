"""Where pickles from version 0.1 look for the parts of a `Fleet`."""

from .fleet._lanes import Block as Block
from .fleet._lanes import LaneResults as LaneResults
