"""Files that hold a trap's shape in a form that trapctl does not read."""

from trapctl.files.kinds import Kind

DRAWINGS = (Kind.STL, Kind.STEP, Kind.MESH, Kind.COMSOL_MODEL, Kind.DXF, Kind.OASIS)


def unread_drawing(kind: Kind) -> str:
    """What to give in place of a file of this `kind`, which is one of `DRAWINGS`."""
    flat = " KLayout converts it to GDSII." if kind in (Kind.DXF, Kind.OASIS) else ""
    return (
        f"this is {kind}, which trapctl does not read. It reads a flat chip as GDSII or as "
        "polygons, and any other trap as a solver's potentials (COMSOL or x y z V text, Ansys "
        f".fld, VTK, npz) or as a multipole table: see docs/traps.md.{flat}"
    )
