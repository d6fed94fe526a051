"""The simulations of Fu and others (arXiv 1610.05996), run through `jaxpsh.fit`."""
