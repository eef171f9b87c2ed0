from trapctl import Setup


def test_a_setup_with_tables_of_names_can_key_a_cache():
    def setup(weight):
        return Setup.from_dict({"trap": {"kind": "gds", "file": "a.gds", "rf": {"RF": weight}}})

    known = {setup(1): "in phase", setup(-1): "in antiphase"}
    assert known[setup(1)] == "in phase"
