"""From scores to a regression, for many responses and every fold at once.

One pass reduces the subjects to sums by fold and a sample. All else is small algebra,
on arrays that start with the axes (split, response). The fits are the folds, each left
out in turn, and last the fit to all the subjects.
"""
