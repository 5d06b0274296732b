"""Functional cumulative slicing on the subjects' expected scores.

``directions`` uses only the ranks of the response. ``link`` regresses the response on
the indices, with the splines of ``design``. ``regression`` cross-validates both
together. Arrays start with the axes (response, split).
"""
