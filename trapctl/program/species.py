"""Singly charged isotopes."""

import re
from dataclasses import dataclass
from functools import cache
from math import pi

import periodictable
from scipy.constants import atomic_mass, electron_mass, elementary_charge, epsilon_0

from trapctl.errors import InputError

COULOMB = 1 / (4 * pi * epsilon_0)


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
        """e²/(4π ε0 m) in m³/s²: two ions at distance d push each other with this over d²."""
        return COULOMB * self.charge**2 / self.mass


@cache
def find_species(name: str) -> Species:
    """The isotope written like "40Ca+"."""
    match = re.fullmatch(r"(\d{1,3})([A-Za-z]{1,2})\+", name.strip())
    if match is None:
        raise InputError(
            f"cannot read the species {name!r}. Write a singly charged isotope, like '40Ca+'."
        )
    number, symbol = int(match[1]), match[2].capitalize()
    element = next((e for e in periodictable.elements if e.symbol == symbol), None)
    if element is None:
        raise InputError(f"unknown isotope {name!r}: there is no element {symbol}.")
    if number not in element.isotopes:
        lightest, heaviest = min(element.isotopes), max(element.isotopes)
        raise InputError(
            f"unknown isotope {name!r}: {symbol} has mass numbers {lightest} to {heaviest}."
        )
    return Species(f"{number}{symbol}+", element[number].mass * atomic_mass - electron_mass)
