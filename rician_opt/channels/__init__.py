"""The laws that a channel matrix can follow. Other packages ask a law, and never test its class."""

from rician_opt.channels.base import Channel
from rician_opt.channels.clustered import ClusteredChannel
from rician_opt.channels.full import GaussianChannel
from rician_opt.channels.gaussian import GaussianLaw
from rician_opt.channels.known import KnownChannel
from rician_opt.channels.rays import RayChannel
from rician_opt.channels.rician import RicianChannel
from rician_opt.channels.sampled import SampledChannel
from rician_opt.channels.simulated import SimulatedChannel

__all__ = [
    "Channel",
    "ClusteredChannel",
    "GaussianChannel",
    "GaussianLaw",
    "KnownChannel",
    "RayChannel",
    "RicianChannel",
    "SampledChannel",
    "SimulatedChannel",
]
