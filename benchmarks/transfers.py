"""Count the bytes that a fit's solver would move to and from an accelerator, without one.

A NumPy array among a call's arguments is sent. A result is fetched if the host reads it.
"""

import json
import sys
from unittest import mock

import jax
import numpy as np

from benchmarks import problems
from benchmarks.measure import fit
from jaxpsh.estimation import programs
from jaxpsh.runtime import compiling, sharding


def main(name):
    results, sent, call = [], [], compiling.Program.__call__

    def counted(program, *arguments):
        found = call(program, *arguments)
        if program is programs.advance:
            leaves = jax.tree.leaves(arguments)
            sent.append(sum(x.nbytes for x in leaves if isinstance(x, np.ndarray | np.generic)))
            found = jax.tree.map(_Watched, found)
            results.extend(jax.tree.leaves(found))
        return found

    def unwrapped(program, *arguments):
        return counted(program, *jax.tree.map(lambda x: getattr(x, "on_device", x), arguments))

    with (
        mock.patch.object(sharding, "on_cpu", return_value=False),
        mock.patch.object(compiling.Program, "__call__", unwrapped),
    ):
        fit(getattr(problems, name)())
    fetched = sum(x.on_device.nbytes for x in results if x.read)
    print(json.dumps([len(sent), round(sum(sent) / 1e3), round(fetched / 1e3)]))


class _Watched:
    """An array on the device, which notes whether the host has read it."""

    def __init__(self, array):
        self.on_device, self.read, self.shape, self.dtype = array, False, array.shape, array.dtype

    def __array__(self, *_, **__):
        self.read = True
        return np.asarray(self.on_device)

    def __int__(self):
        return int(np.asarray(self))

    def __len__(self):
        return len(self.on_device)


if __name__ == "__main__":
    main(sys.argv[1])
