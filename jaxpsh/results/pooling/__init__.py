"""Results on imputed tables, by Rubin's rules.

The record of such a fit is an ordinary one, with pooled coefficients, covariance and baseline. It
also keeps an ordinary record for each table. `records` makes both kinds. `analyses` runs any method
that takes rows once for each table, and pools what comes back.
"""
