"""From checked rows to a path of estimates, and the choice of one λ on it.

Its callers have entered `runtime.settings.own_settings`.
"""
