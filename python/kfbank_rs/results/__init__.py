from ._result import *
from ._result import Context, Floats, log_odds_matrix
