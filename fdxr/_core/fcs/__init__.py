"""Functional cumulative slicing on the subjects' expected scores.

``directions`` sees only the order of the response. ``link`` fits the response to the
indices, on the splines of ``design``. ``regression`` cross-validates both together.
Arrays start with the response, and then the fit: without each fold, and then whole.
"""
