"""The stratified model across the processes of `jax.distributed`, each with its own centers.

Centers share nothing but the coefficients, so the likelihood and its derivatives are sums of each
process's own. Every process runs the same solver on those sums, and so takes the same branches.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpsh.core.design import Design
from jaxpsh.options import Options

_AXIS = "processes"


def gather(options: Options, values: Any) -> np.ndarray:
    """Stack every process's `values` on a new first axis. A fit on its own has one process."""
    values = np.asarray(values)
    return np.asarray(process_allgather(values)) if options.distributed else values[None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shared:
    """The sum of every process's design: an objective whose arrays never leave their process."""

    parts: Design
    mesh: Mesh = field(metadata={"static": True})

    @staticmethod
    def of(design: Design) -> "Shared":
        own = jax.local_devices()[0]
        firsts = [jax.local_devices(process)[0] for process in range(jax.process_count())]
        mesh = Mesh(np.array(firsts), (_AXIS,))

        def join(part: Array) -> Array:
            shape = (len(firsts) * len(part), *part.shape[1:])
            sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
            return jax.make_array_from_single_device_arrays(
                shape, sharding, [jax.device_put(part, own)]
            )

        return Shared(jax.tree.map(join, design), mesh)

    @property
    def rows(self) -> Array:
        return self._sum(lambda part, _: part.rows, None)

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        return self._sum(Design.evaluate, coefs)

    def information(self, coef: Array) -> Array:
        return self._sum(Design.information, coef)

    def _sum(self, function: Callable[[Design, Any], Any], coef: Any) -> Any:
        return jax.shard_map(
            lambda part, coef: lax.psum(function(part, coef), _AXIS),
            mesh=self.mesh,
            in_specs=(PartitionSpec(_AXIS), PartitionSpec()),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(self.parts, coef)
