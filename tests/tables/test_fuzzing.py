"""A short run of what `make fuzz` does at length."""

import pytest

from jbeams.tables import _reading
from tests.tables.fuzzing import PARSERS, fuzz


@pytest.mark.parametrize("parser", PARSERS)
def test_damage_raises_nothing_but_input_errors(parser):
    assert fuzz(parser, range(400)) == 400


def test_the_fuzzer_finds_a_fault(monkeypatch):
    def careless(data, source, parse=_reading.parse_text):
        data.decode().encode("latin-1")
        return parse(data, source)

    monkeypatch.setattr(_reading, "parse_text", careless)
    with pytest.raises(UnicodeError):
        fuzz("fixed-width", range(400))
