"""At one point of a path: the covariance, the baseline, influence and tests.

Its callers have entered `runtime.settings.own_settings`.
"""
