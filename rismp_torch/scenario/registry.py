"""Channel models by name."""

import json
from collections.abc import Mapping
from typing import Any

from rismp_torch.plugins.lookup import find_class
from rismp_torch.scenario.cdl import CDLChannel
from rismp_torch.scenario.channels import Channel, GeometricChannel, RayleighChannel, SparseChannel
from rismp_torch.scenario.files import FileChannel
from rismp_torch.scenario.multipath import MultipathChannel
from rismp_torch.scenario.placed import PlacedChannel
from rismp_torch.scenario.traced import TracedChannel

CHANNELS: dict[str, type[Channel]] = {
    "sparse": SparseChannel,
    "geometric": GeometricChannel,
    "rayleigh": RayleighChannel,
    "file": FileChannel,
    "multipath": MultipathChannel,
    "placed": PlacedChannel,
    "cdl": CDLChannel,
    "paths": TracedChannel,
}


class ChannelCache:
    """Makes each channel once, so that the points of a sweep read and hash its files once."""

    def __init__(self) -> None:
        self._made: dict[str, Channel] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A launcher's worker reads the files itself; they would otherwise travel with every job.
        return ChannelCache, ()

    def get(self, name: str, options: Mapping[str, Any]) -> Channel:
        """Return the channel called ``name``, with its ``channel.`` settings."""
        if (key := json.dumps([name, options], sort_keys=True, default=repr)) not in self._made:
            self._made[key] = find_class("channel", name, CHANNELS, Channel).checked(options, "channel.")
        return self._made[key]
