"""Units. Code works in SI with angular frequencies; these convert at the edges.

`2.8 * ANGULAR_MHZ` is the angular frequency of a 2.8 MHz mode, and `omega / ANGULAR_MHZ` goes back.
"""

from math import tau

NM = 1e-9
UM = 1e-6
MM = 1e-3

NS = 1e-9
US = 1e-6
MS = 1e-3
MINUTE = 60.0
HOUR = 3600.0

MICROVOLT = 1e-6
NANOVOLT = 1e-9
PPM = 1e-6

KHZ = 1e3
MHZ = 1e6

ANGULAR_HZ = tau
ANGULAR_KHZ = tau * KHZ
ANGULAR_MHZ = tau * MHZ
