"""Linear regression on fully observed curves, refitted for every fold.

Curves that are few, or are cut into many folds, are held in memory: see ``held``.
Others are reduced to sums by fold: see ``streamed``. Both give their fits' covariances
to the same ``components``, as arrays that start with the axes (split, response).
"""
