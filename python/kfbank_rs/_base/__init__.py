"""Arrays, checks and workers, which know nothing of models or detectors."""
