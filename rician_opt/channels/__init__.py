"""The laws that a channel matrix can follow, and ways to build them."""

from typing import TypeAlias

from rician_opt.channels.rician import RicianChannel
from rician_opt.channels.sampled import SampledChannel

Channel: TypeAlias = RicianChannel | SampledChannel

__all__ = ["Channel", "RicianChannel", "SampledChannel"]
