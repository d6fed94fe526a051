"""Spread one host's rows over its devices. XLA then sums the bins across them by itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpsh.core.risk_set import Layout
from jaxpsh.core.timeline import Timeline
from jaxpsh.errors import InputError
from jaxpsh.runtime.settings import setting

_HANDED_OVER = 2**13  # elements, up to which each call moves an array faster than device_put does


def resolve(devices: Any) -> Sequence[Any]:
    """The devices that `Options.devices` names; none for JAX's default one."""
    if devices is None or isinstance(devices, tuple):
        return devices or ()
    available = jax.local_devices()
    if devices != "all" and devices > len(available):
        raise InputError(
            f"Options(devices={devices}), but JAX sees {len(available)}. On a CPU, call "
            f"jax.config.update('jax_num_cpu_devices', {devices}) before using JAX."
        )
    return available if devices == "all" else available[:devices]


def on_cpu(devices: Any) -> bool:
    """Whether a fit with these `Options.devices` computes on a CPU."""
    device = (resolve(devices) or [setting("jax_default_device") or jax.default_backend()])[0]
    return getattr(device, "platform", device) == "cpu"


def by_rows(values: Any, devices: Sequence[Any]) -> Any:
    """Split the last axis of an array, or of None, over `devices`."""
    if values is None or (not devices and values.size <= _HANDED_OVER):
        return values
    if not devices:
        return jax.device_put(values)
    spec = PartitionSpec(*[None] * (values.ndim - 1), "rows")
    return jax.device_put(values, NamedSharding(Mesh(np.array(devices), ("rows",)), spec))


def place_layout(layout: Layout, devices: Sequence[Any]) -> Layout:
    """Split what has an entry per row. What has one per bin is copied wherever it is needed."""
    if not devices:
        return layout  # a jitted call moves small NumPy arrays faster than device_put does

    def place(line: Timeline) -> Timeline:
        names = ("last", "before", "following", "entered")
        return line._replace(**{name: by_rows(getattr(line, name), devices) for name in names})

    old = layout.censoring
    entries = None if old.entries is None else place(old.entries)
    group, is_last = by_rows(old.group, devices), by_rows(old.is_last, devices)
    censoring = replace(old, exits=place(old.exits), entries=entries, group=group, is_last=is_last)
    return Layout(by_rows(layout.status, devices), place(layout.events), censoring)
