"""Multipole tables: each electrode's field and curvature at one point."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError, located
from trapctl.files.headings import Quantity, split_heading
from trapctl.files.kinds import Kind, kind_of
from trapctl.files.sheets import NoHeaderError, Sheet, read_sheet
from trapctl.trap import jets
from trapctl.units import UM

# The derivatives of each multipole. Y20 is 2z² − x² − y², and Y22 is x² − y².
_DERIVATIVES = {
    "Y1-1": {"y": 1},
    "Y10": {"z": 1},
    "Y11": {"x": 1},
    "Y2-2": {"xy": 1},
    "Y2-1": {"yz": 1},
    "Y20": {"xx": -2, "yy": -2, "zz": 4},
    "Y21": {"xz": 1},
    "Y22": {"xx": 2, "yy": -2},
}
MULTIPOLES = tuple(_DERIVATIVES)
_SPELLINGS = {name.lower(): name for name in MULTIPOLES} | {
    next(iter(terms)): name for name, terms in _DERIVATIVES.items() if len(terms) == 1
}
_DEGREES = np.array([int(name[1]) for name in MULTIPOLES])
_NAME = Quantity(("electrode", "name"))
# Below this share of the strongest, a combination of multipoles is rounding in the table.
_WEAKEST = 1e-9


@dataclass(frozen=True, eq=False)
class Multipoles:
    """Quadratic potentials about `centre`, which hold within `radius` of it."""

    names: tuple[str, ...]
    dc_jets: Floats
    rf_jet: Floats
    centre: Floats
    radius: float

    @property
    def heights(self) -> tuple[float, float]:
        return self.centre[1] - self.radius, self.centre[1] + self.radius

    def dc(self, points: Floats, order: int) -> Floats:
        return jets.shifted(self.dc_jets, self._offsets(points)[:, None])[..., : jets.size(order)]

    def rf(self, points: Floats, order: int) -> Floats:
        return jets.shifted(self.rf_jet, self._offsets(points))[..., : jets.size(order)]

    def _offsets(self, points: Floats) -> Floats:
        offsets = points - self.centre
        if np.abs(offsets).max(initial=0) > self.radius * (1 + 1e-9):
            row, axis = np.unravel_index(np.abs(offsets).argmax(), offsets.shape)
            edge = self.centre[axis] + np.sign(offsets[row, axis]) * self.radius
            raise InputError(
                f"a point lies {abs(offsets[row, axis]) / UM:.4g} µm from the centre of the "
                f"multipole table, which holds within {self.radius / UM:.4g} µm, up to its edge at "
                f"{'xyz'[axis]} = {edge / UM:.4g} µm. Move the ion, or raise radius_um."
            )
        return offsets


def multipole_jet(coefficients: Mapping[str, float], unit: float) -> Floats:
    """The jet (35,) of these multipoles, whose lengths are in `unit`."""
    row = np.zeros(len(MULTIPOLES))
    for name, value in coefficients.items():
        if name.lower() not in _SPELLINGS:
            raise InputError(f"unknown multipole {name!r}. Choose from {', '.join(MULTIPOLES)}.")
        row[MULTIPOLES.index(_SPELLINGS[name.lower()])] += value
    return np.asarray(row @ _basis(unit))


def control_file_error(path: Path) -> InputError:
    """The error for the control file at `path`, where a trap was wanted."""
    return InputError(
        f"{path}: this is a multipole control file: the volts that make each multipole, which "
        "is the inverse of a multipole table and does not determine one. Give the table that "
        "it was made from: a row for each electrode, under the headings "
        f"{', '.join(MULTIPOLES)}."
    )


def read_multipoles(path: Path, unit: float) -> dict[str, Floats]:
    """Each row's jet (35,). Without a column of names the rows are DC1, DC2, ...

    A multipole of a single term may be headed by that term, such as `y` or `xz`.
    """
    if kind_of(path) is Kind.CONTROL_FILE:
        raise control_file_error(path)
    try:
        sheet = read_sheet(path, [_NAME, *(Quantity((name,)) for name in _SPELLINGS)])
    except NoHeaderError:
        raise InputError(
            f"{path}: no row names the multipoles. A table has a row for each electrode, under the "
            f"headings {', '.join(MULTIPOLES)}. Bare numbers may be a control file instead: the "
            "volts that make each multipole, which do not determine a table."
        ) from None
    with located(path):
        columns = _columns(sheet)
        named = sheet.find(_NAME)
        if named is None and not sheet.header[0]:
            named = sheet.column(0, _NAME, "")
        names = named.texts() if named else [f"DC{row + 1}" for row in range(len(sheet.rows))]
        for row, name in enumerate(names):
            if not name or name in names[:row]:
                raise InputError(f"{sheet.places[row]}: the electrode needs a name of its own.")
        return dict(zip(names, columns @ _basis(unit), strict=True))


def pure_volts(per_volt: Floats, unit: float) -> Floats:
    """The smallest voltages (C, 8) that make one unit of each multipole and none of the others.

    `per_volt` holds jets (C, ...) of at least second order. What cannot be made alone is NaN.
    """
    basis = _basis(unit)[:, : jets.size(2)]
    # The multipoles' jets are orthogonal.
    table = per_volt[:, : jets.size(2)] @ basis.T / (basis**2).sum(axis=1)
    volts = np.linalg.pinv(table.T, rtol=_WEAKEST)
    pure = np.isclose(table.T @ volts, np.eye(len(MULTIPOLES)), atol=1e-6).all(axis=0)
    return np.where(pure, volts, np.nan)


def _columns(sheet: Sheet) -> Floats:
    """The table (rows, 8), in the order of MULTIPOLES."""
    found: dict[str, Floats] = {}
    for place, heading in enumerate(sheet.header):
        name = _SPELLINGS.get(split_heading(heading)[0].lower().replace("−", "-"))
        if name in found:
            raise InputError(f"two columns hold the multipole {name}. Remove one.")
        if name is not None:
            column = sheet.column(place, Quantity((name,)), "")
            found[name] = column.numbers()
            if (blank := np.isnan(found[name])).any():
                row = int(blank.argmax())
                raise InputError(f"{column.place(row)}: the value is missing. Fill it in.")
    if missing := [name for name in MULTIPOLES if name not in found]:
        name = missing[0]
        raise InputError(f"there is no column {name!r}. The table needs {', '.join(MULTIPOLES)}.")
    return np.column_stack([found[name] for name in MULTIPOLES])


def _basis(unit: float) -> Floats:
    """The jets (8, 35) of one unit of each multipole."""
    basis = np.zeros((len(MULTIPOLES), len(jets.EXPONENTS)))
    for row, terms in enumerate(_DERIVATIVES.values()):
        basis[row, [jets.index(axes) for axes in terms]] = list(terms.values())
    return np.asarray(basis / unit ** _DEGREES[:, None])
