"""Results on imputed tables, by Rubin's rules.

The record of such a fit is an ordinary one, with pooled coefficients, covariance and baseline. It
also keeps an ordinary record for each table; `records` makes both kinds. `tables` runs a method
that takes rows once for each table. An ordinary fit counts as a single table, which Rubin's rules
leave as it is, so most methods need no branch for imputations.
"""
