"""The reference pages say what the code says, and leave no key or option out."""

from pkgutil import resolve_name

import pytest
from pydantic import Field

from docs.generate.commands import command_sections
from docs.generate.keys import key_table, meaning, specs_in
from docs.generate.pages import PAGES
from docs.generate.reference import GENERATED, current_text
from trapctl import Program, Setup
from trapctl.design import RfSpec
from trapctl.files.spec import Count, Positive, Spec

TEXTS = {page: page.read_text(encoding="utf-8") for page in PAGES}


def tables_under(spec):
    inner = (one for field in spec.model_fields.values() for one in specs_in(field.annotation))
    return {spec}.union(*map(tables_under, inner))


USERS_TABLES = tables_under(Program) | tables_under(Setup) | tables_under(RfSpec)


class Drive(Spec):
    field_v_per_m: Positive
    """The field |E|."""
    tones: Count = Field(2, ge=1, le=8, alias="tone")
    """How many there are."""
    length_us: Positive | None = None


def test_a_table_has_each_keys_name_unit_default_meaning_and_range():
    assert key_table(Drive).splitlines()[2:] == [
        r"| `field_v_per_m` | V/m | required | The field \|E\|. |",
        "| `tone` |  | `2` | How many there are. It lies from 1 to 8. |",
        "| `length_us` | µs |  |  |",
    ]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if GENERATED.search(TEXTS[page])], ids=lambda page: page.name
)
def test_the_generated_tables_are_current(page):
    assert current_text(page) == TEXTS[page], "Run `make reference`."


def test_every_key_has_a_meaning():
    keys = [(spec, name) for spec in USERS_TABLES for name in spec.model_fields]
    bare = [(spec, name) for spec, name in keys if not meaning(spec, name)]
    assert len(keys) > 200
    assert [key for key in bare if key[1] not in ("gate", "kind")] == []


def test_every_table_that_users_write_is_in_the_manual():
    markers = [marker for text in TEXTS.values() for marker in GENERATED.findall(text)]
    shown = [specs_in(resolve_name(name)) for what, name in markers if what != "commands"]
    fields = [spec.model_fields.keys() for specs in shown for spec in specs]
    assert [spec for spec in USERS_TABLES if spec.model_fields.keys() not in fields] == []


def test_every_option_has_a_meaning():
    assert [row for row in command_sections().splitlines() if row.endswith("|  |")] == []
