"""The file that asks for an RF electrode: where the wells are, and what shape they have."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, ValidatorFunctionWrapHandler, field_validator, model_validator
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from trapctl.arrays import Floats
from trapctl.files.spec import Count, Document, Positive, Real, Spec, Vector
from trapctl.schedule.wells import MIN_DISTANCE
from trapctl.units import UM

MAX_SITES = 64
# The best ring reaches out to 3.4 heights; arrays reach somewhat further.
MARGIN = 5
# Tensors are typed with few digits. A trace this small beside the tensor is taken for rounding.
_ROUNDING = 1e-2


class Site(Spec):
    """One well."""

    x_um: Real = Field(0.0, ge=-1e5, le=1e5)
    """The place of the well along x."""
    z_um: Real = Field(0.0, ge=-1e5, le=1e5)
    """The place of the well along z."""
    height_um: Real = Field(ge=1, le=1e5)
    """The height of the well above the chip."""
    curvature: Vector | tuple[Vector, Vector, Vector] = (1.0, -2.0, 1.0)
    """The RF potential's ∂²φ along x, y and z, or the whole tensor. Only the ratios count, also
    between sites."""
    turn_deg: Real = 0.0
    """The angle by which that tensor is turned about the vertical, from x towards z."""

    @field_validator("curvature", mode="wrap")
    @classmethod
    def _has_a_shape(cls, value: object, parse: ValidatorFunctionWrapHandler) -> object:
        try:
            return parse(value)
        except ValueError:
            raise ValueError("expected three numbers, or three rows of three") from None

    @model_validator(mode="after")
    def _obeys_laplace(self) -> Self:
        tensor = self._as_given()
        size = np.abs(tensor).max()
        if not size:
            raise ValueError("the curvature cannot be zero")
        if np.abs(tensor - tensor.T).max() > _ROUNDING * size:
            raise ValueError("the curvature must be a symmetric tensor")
        if abs(np.trace(tensor)) > _ROUNDING * size:
            raise ValueError(
                f"the curvatures along x, y and z add up to {np.trace(tensor):g}, but Laplace's "
                "equation needs 0. Use, for instance, [1, -2, 1]"
            )
        return self

    @property
    def position(self) -> Floats:
        return np.asarray(np.array([self.x_um, self.height_um, self.z_um]) * UM)

    @property
    def tensor(self) -> Floats:
        given = self._as_given()
        harmonic = (given + given.T) / 2 - np.trace(given) / 3 * np.eye(3)
        turn = Rotation.from_euler("y", -self.turn_deg, degrees=True).as_matrix()
        return np.asarray(turn @ harmonic @ turn.T)

    def _as_given(self) -> Floats:
        given: Floats = np.array(self.curvature)
        return np.asarray(np.diag(given) if given.ndim == 1 else given)


class DcTiles(Spec):
    """DC electrodes: what the RF leaves free, cut into rings and sectors."""

    radii_um: tuple[Positive, ...] = Field(min_length=1, max_length=20)
    """The outer radius of each ring."""
    sectors: Count = Field(ge=3, le=72)
    """The number of sectors into which each ring is cut."""
    turn_deg: Real = 0.0
    """The angle of the first cut, from x towards z."""
    around: Literal["centre", "sites"] = "centre"
    """Whether the rings surround the middle of all sites, or each site has its own."""

    @model_validator(mode="after")
    def _rings_widen(self) -> Self:
        if (np.diff(self.radii_um) <= 0).any():
            raise ValueError("radii_um must rise")
        return self


class RfSpec(Document):
    """Crystal to be made by one RF electrode, which may have several pieces."""

    version: Literal[1] = 1
    """The version of the file's format."""
    sites: tuple[Site, ...] = Field(alias="site", min_length=1, max_length=MAX_SITES)
    """The places at which wells are wanted."""
    radius_um: Positive | None = Field(None, le=1e6)
    """The RF electrode stays within this distance of the sites' centre. By default it may reach
    five heights beyond the sites."""
    cover_um: Positive | None = None
    """The height of a grounded plane above the chip."""
    pixel_um: Positive | None = None
    """The size of the pixels from which the electrode is made. By default it is an eighth of the
    lowest site's height."""
    dc: DcTiles | None = None
    """How the area that the RF leaves free is cut into DC electrodes. Without it, that area is
    ground."""

    @model_validator(mode="after")
    def _sites_are_apart(self) -> Self:
        distances = np.linalg.norm(self.positions[:, None] - self.positions, axis=-1)
        for first, second in np.argwhere(np.triu(distances < MIN_DISTANCE, 1))[:1] + 1:
            raise ValueError(f"sites {first} and {second} are in one place. Move one")
        return self

    @model_validator(mode="after")
    def _sites_are_under_the_cover(self) -> Self:
        # From halfway up, the field of every patch of the chip points upwards, so none cancel.
        for number, site in enumerate(self.sites, 1):
            if self.cover_um is not None and site.height_um >= self.cover_um / 2:
                raise ValueError(
                    f"site {number} is too high: under a grounded cover, the RF field can vanish "
                    f"only below half its height. Raise cover_um above {2 * site.height_um:g}"
                )
        return self

    @model_validator(mode="after")
    def _rings_of_sites_are_apart(self) -> Self:
        if self.dc is not None and self.dc.around == "sites" and len(self.sites) > 1:
            room = pdist(self.positions[:, ::2]).min() / 2 / UM
            if self.dc.radii_um[-1] > room * (1 + 1e-9):
                raise ValueError(
                    f"the DC rings of two sites overlap. Keep radii_um within {room:g}"
                )
        return self

    @property
    def cover(self) -> float | None:
        return None if self.cover_um is None else self.cover_um * UM

    @property
    def positions(self) -> Floats:
        return np.array([site.position for site in self.sites])

    @property
    def centre(self) -> Floats:
        """(x, z) of the middle of the sites."""
        return np.asarray(self.positions[:, ::2].mean(axis=0))

    @property
    def radius(self) -> float:
        if self.radius_um is not None:
            return self.radius_um * UM
        spread = np.linalg.norm(self.positions[:, ::2] - self.centre, axis=1)
        return float((spread + MARGIN * self.positions[:, 1]).max())

    @property
    def pixel(self) -> float:
        return self.pixel_um * UM if self.pixel_um else float(self.positions[:, 1].min()) / 8
