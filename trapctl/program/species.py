"""The species of ion: their masses and charges, and the ways in which their names are written."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cache

import periodictable
from scipy.constants import atomic_mass, electron_mass, elementary_charge

from trapctl.errors import InputError
from trapctl.trap.coulomb import COULOMB

_NUMBER, _ELEMENT = r"(?P<number>\d{1,3})", r"(?P<element>[a-z]+)"
_SPELLINGS = [
    re.compile(rf"{first}-?{second}\+?", re.IGNORECASE)
    for first, second in ((_NUMBER, _ELEMENT), (_ELEMENT, _NUMBER))
]


@dataclass(frozen=True)
class Species:
    """An ion, with its mass in kg and its charge in C."""

    name: str
    mass: float
    charge: float = elementary_charge

    @property
    def charge_to_mass(self) -> float:
        return self.charge / self.mass

    @property
    def coulomb_strength(self) -> float:
        """e²/(4π ε0 m) in m³/s².

        Divided by d², it is the acceleration of two ions that are d apart.
        """
        return COULOMB * self.charge**2 / self.mass


@cache
def find_species(name: str) -> Species:
    """The singly charged isotope called `name`: "40Ca+", "Ca40", "Ca-40+", "⁴⁰Ca⁺" and so on."""
    plain = re.sub(r"[\s_^{}$]", "", unicodedata.normalize("NFKC", name))
    match = next(filter(None, (spelling.fullmatch(plain) for spelling in _SPELLINGS)), None)
    if match is None:
        raise InputError(
            f"cannot read the species {name!r}. Write a singly charged isotope with its mass "
            "number, like '40Ca+'."
        )
    number, written = int(match["number"]), match["element"].capitalize()
    named = (e for e in periodictable.elements if written in (e.symbol, e.name.capitalize()))
    element = next(named, None)
    if element is None:
        raise InputError(f"unknown isotope {name!r}: there is no element {written}.")
    symbol = element.symbol
    if re.fullmatch(r"[A-Za-z]+[2-4]\+", plain):
        raise InputError(
            f"the species {name!r} reads as a charge or a molecule. Write a singly charged isotope "
            "with its mass number, like '40Ca+'."
        )
    if number not in element.isotopes:
        lightest, heaviest = min(element.isotopes), max(element.isotopes)
        raise InputError(
            f"unknown isotope {name!r}: {symbol} has mass numbers {lightest} to {heaviest}."
        )
    return Species(f"{number}{symbol}+", element[number].mass * atomic_mass - electron_mass)
