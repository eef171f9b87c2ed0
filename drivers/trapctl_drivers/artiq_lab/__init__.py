"""A lab on ARTIQ: the experiment that measures, and the `Lab` that talks to it."""

from trapctl_drivers.artiq_lab.files import LabFiles, write_artiq_lab
from trapctl_drivers.artiq_lab.lab import ArtiqLab

__all__ = ["ArtiqLab", "LabFiles", "write_artiq_lab"]
