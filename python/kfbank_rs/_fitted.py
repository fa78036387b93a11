"""Where pickles from version 0.1 look for the report of a model."""

from .model._fitted import ModelReport as ModelReport
