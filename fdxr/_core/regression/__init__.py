"""From scores to a regression, for many responses and every fold at once.

One pass reduces the subjects to sums by fold and a subsample. The rest is algebra on
small arrays that start with the axes (split, response). The splits are the training
sets: each fold left out in turn, and last all the subjects.
"""
