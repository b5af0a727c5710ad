"""The laws that a channel matrix can follow. Other packages ask a law, and never test its class."""

from rician_opt.channels.base import Channel
from rician_opt.channels.rician import RicianChannel
from rician_opt.channels.sampled import SampledChannel

__all__ = ["Channel", "RicianChannel", "SampledChannel"]
