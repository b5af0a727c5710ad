"""Established methods to compare with. They register through the same entry points as yours."""

from rician_baselines.closed_forms import Beamforming, Isotropic, Jensen
from rician_baselines.vu_paulraj import VuPaulraj

__all__ = ["Beamforming", "Isotropic", "Jensen", "VuPaulraj"]
