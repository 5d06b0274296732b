"""The labelled layer that the methods share: arguments in, models out.

A fit goes through ``estimation`` and then ``regression``. ``labels`` and ``storage``
turn arrays into a model and back, for ``predict``. ``resampling`` repeats whole fits.
"""
