"""Files that hold a trap's shape in a form that is neither a layout nor a potential."""

from trapctl.files.kinds import Kind

_CONVERSIONS = {
    **dict.fromkeys((Kind.DXF, Kind.OASIS, Kind.CIF), " KLayout converts it to GDSII."),
    Kind.STEP: " Any CAD program exports it as STL.",
    Kind.GERBER: " KLayout imports Gerber files, and saves them as GDSII.",
    Kind.BOARD: " Export its top copper as Gerber or DXF, which KLayout converts to GDSII.",
}
DRAWINGS = (Kind.STL, Kind.MESH, Kind.COMSOL_MODEL, *_CONVERSIONS)


def unread_drawing(kind: Kind) -> str:
    """What to give in place of a file of this `kind`, which is one of `DRAWINGS`."""
    if kind is Kind.STL:
        return (
            f'this is {kind}. Name it under [trap] with kind = "mesh": see docs/guides/solids.md.'
        )
    return (
        f"this is {kind}, which trapctl does not read. It reads a flat chip as GDSII or as "
        "polygons, and any other trap as STL surfaces, a solver's potentials (COMSOL or x y z V "
        "text, Ansys .fld, VTK, npz) or a multipole table: see docs/guides/traps.md."
        + _CONVERSIONS.get(kind, "")
    )
