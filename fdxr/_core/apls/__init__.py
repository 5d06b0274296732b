"""Linear regression on fully observed curves, refitted for every split.

``in_memory`` serves curves that are few or have many folds, and ``streamed`` reduces
the others to sums by fold. Both pass each split's covariances to ``components``, as
arrays that start with the axes (split, response).
"""
