"""Devices that play waveforms: over ZMQ, through VISA, or as exported files."""

from trapctl.progress import Progress
from trapctl_drivers.connection import abort_rack, connect
from trapctl_drivers.device import Device, Identity, Status
from trapctl_drivers.export import export_waveform
from trapctl_drivers.remote.keys import create_keys
from trapctl_drivers.remote.server import serving
from trapctl_drivers.uploading import upload_waveform
from trapctl_drivers.voltmeter.corrections import Corrections
from trapctl_drivers.voltmeter.procedure import check_outputs

__all__ = [
    "Corrections",
    "Device",
    "Identity",
    "Progress",
    "Status",
    "abort_rack",
    "check_outputs",
    "connect",
    "create_keys",
    "export_waveform",
    "serving",
    "upload_waveform",
]
