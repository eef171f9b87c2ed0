import numpy as np
import pytest

from trapctl import InputError, Setup
from trapctl.setup.traps import electrodes_of


def test_a_setup_with_tables_of_names_can_key_a_cache():
    def setup(weight):
        return Setup.from_dict({"trap": {"kind": "gds", "file": "a.gds", "rf": {"RF": weight}}})

    known = {setup(1): "in phase", setup(-1): "in antiphase"}
    assert known[setup(1)] == "in phase"


def test_a_chip_is_read_again_only_when_its_file_has_changed(tmp_path):
    file, centre = tmp_path / "table.csv", np.array([[0, 110e-6, 0]])
    table = {"kind": "multipoles", "file": file, "unit_um": 1000, "height_um": 110}

    def read(field):
        file.write_text(
            f"electrode,x,y,z,xy,yz,xz,Y20,Y22\nA,{field},0,0,0,0,0,0,0\nRF,0,0,0,0,0,0,0,9"
        )
        return electrodes_of(Setup.from_dict({"trap": table}).trap, centre)

    first, again, changed = read(1), read(1), read(2)
    assert again is first
    assert [chip.dc(centre, 1)[0, 0, 1] for chip in (first, changed)] == pytest.approx([1e3, 2e3])
    file.unlink()
    with pytest.raises(InputError, match=r"table\.csv"):
        electrodes_of(Setup.from_dict({"trap": table}).trap, centre)
