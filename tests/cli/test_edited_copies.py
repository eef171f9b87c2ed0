"""A table that a command adds to a user's list leaves the rest of the list as it was written."""

import pytest

from trapctl import Setup
from trapctl.files.editing import save_like
from trapctl.hardware.wiring import Channel

AS_TABLES = '[[channel]]  # the long cable\nelectrodes = "C1"\ngain = 2\n\n[rf]\namplitude_v = 30\n'
INLINE = 'channel = [\n  { electrodes = "C1", gain = 2 },  # the long cable\n]\n'


@pytest.mark.parametrize("text", [AS_TABLES, INLINE, "[rf]  # the long cable\namplitude_v = 30\n"])
def test_a_new_channel_gets_only_its_own_keys_and_the_comments_stay(tmp_path, text):
    source, copy = tmp_path / "lab.toml", tmp_path / "copy.toml"
    source.write_text(text, "utf-8")
    setup = Setup.load(source)
    added = Channel(electrodes="C2", delay_ns=12, filter={"kind": "rc", "cutoff_mhz": 2})
    changed = setup.model_copy(update={"channels": (*setup.channels, added)})
    save_like(changed, copy, source)
    assert Setup.load(copy) == changed
    assert "# the long cable" in copy.read_text("utf-8")
    assert "static" not in copy.read_text("utf-8")
