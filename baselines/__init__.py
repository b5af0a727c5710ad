"""Established methods to compare with. They register through the same entry points as yours."""

from .closed_forms import Beamforming, Isotropic, Jensen
from .pham import Pham
from .vu_paulraj import VuPaulraj

__all__ = ["Beamforming", "Isotropic", "Jensen", "Pham", "VuPaulraj"]
