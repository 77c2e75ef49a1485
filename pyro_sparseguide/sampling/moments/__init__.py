"""Summarise a model that is too large to keep its draws, with the score as a control variate.

In: each sweep's points and gradients. Out: every coordinate's mean, variance and skewness, with
their precision. Where the posterior is nearly Gaussian, a few dozen draws then do the work of
thousands. Read ``stein.py`` first.
"""
