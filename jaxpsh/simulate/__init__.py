"""Simulated competing risks data whose true coefficients are known.

| Generator | Data |
|---|---|
| `independent` | Fine and Gray's design, without centers, at any width |
| `three_centers` | Three large centers whose baselines differ in shape |
| `positive_stable` | Many centers that each share a frailty, for stratified or marginal models |
| `registry` | A kidney transplant registry shaped like the paper's |

The same arguments and seed give the same data, and no global random state is touched.
"""

from jaxpsh.simulate.designs import independent, positive_stable, three_centers
from jaxpsh.simulate.factors import registry_design
from jaxpsh.simulate.sample import Sample
from jaxpsh.simulate.transplants import Registry, registry

__all__ = [
    "Registry",
    "Sample",
    "independent",
    "positive_stable",
    "registry",
    "registry_design",
    "three_centers",
]
