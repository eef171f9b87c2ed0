"""Devices that play waveforms: over ZMQ, through VISA, or as exported files."""

from trapctl.progress import Progress
from trapctl_drivers.connection import abort_rack, connect
from trapctl_drivers.device import Device, Identity, Status
from trapctl_drivers.export import export_waveform
from trapctl_drivers.remote.server import serving
from trapctl_drivers.uploading import upload_waveform

__all__ = [
    "Device",
    "Identity",
    "Progress",
    "Status",
    "abort_rack",
    "connect",
    "export_waveform",
    "serving",
    "upload_waveform",
]
