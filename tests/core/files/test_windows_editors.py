import locale

import pytest

from trapctl import InputError, Program, Setup
from trapctl.files.text import read_text

PROGRAM = '# Größe: 43.8 µm\nspecies = "40Ca+"\n[[ion]]\nz_um = 43.8\nfrequency_mhz = 2.8\n'
SETUP = "# ±10 V\n[rf]\namplitude_v = 30.5\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_programs_and_setups_load_in_any_encoding(tmp_path, encoding):
    path = tmp_path / "file.toml"
    path.write_text(PROGRAM.replace(" = ", "\xa0= "), encoding, newline="\r\n")
    assert Program.load(path).ions[0].z_um == 43.8
    path.write_text(SETUP, encoding, newline="\r\n")
    assert Setup.load(path).rf.amplitude_v == 30.5


def test_one_stray_byte_does_not_garble_the_rest(tmp_path):
    (tmp_path / "t").write_bytes("Größe ".encode() + "µ".encode("cp1252"))
    assert read_text(tmp_path / "t") == "Größe µ"


def test_the_computers_own_code_page_comes_before_the_western_one(tmp_path, monkeypatch):
    monkeypatch.setattr(locale, "getencoding", lambda: "cp1251")
    (tmp_path / "t").write_bytes("Электрод".encode("cp1251"))
    assert read_text(tmp_path / "t") == "Электрод"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('calibration = "C:\\lab\\x.json"\n', "Write a path with /"),
        ('calibration = "lab\\table.json"\n', "was read as an escape"),
        ("calibration = “x.json”\n", "straight quotes"),
        ("[rf]\namplitude_v = 30,5\n", "decimals with a point"),
    ],
)
def test_the_usual_slips_get_their_remedy(tmp_path, text, message):
    (tmp_path / "lab.toml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        Setup.load(tmp_path / "lab.toml")
