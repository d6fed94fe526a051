"""Multiple imputation that is compatible with the model, and one selection over its tables.

`chains` has the method. It draws from `covariates`, each column's regression on the others, and
weighs by `outcome`, the model to be fitted. `selection` finds one path for all the tables.
"""
