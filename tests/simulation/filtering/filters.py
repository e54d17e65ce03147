"""Filters from the text of a model."""

import numpy as np

import episteer as es
from episteer.simulation.filtering.filter import Filter
from episteer.simulation.filtering.series import Series


def series_of(model, end, values=np.nan, begin=None, number=0, **columns):
    """For one of the model's `observe` lines. By default, a report covers the unit before it."""
    line, end = model.observations[number], np.asarray(end, dtype=float)
    begin, values = end - 1 if begin is None else begin, np.broadcast_to(values, end.shape)
    return Series(line.column, line.noise, line.args, begin, end, values, columns)


def filter_of(text, end=None, values=np.nan, **options):
    model = es.parse(text) if isinstance(text, str) else text
    return Filter(model, [] if end is None else [series_of(model, end, values)], **options)


def is_near(sample, mean, sds=4.0):
    return abs(sample.mean() - mean) < sds * sample.std() / np.sqrt(sample.size)
