"""A program that was written against an earlier release keeps working."""

import re
from pathlib import Path

import pytest

from tests.public_interface import facts

RECORDS = sorted((Path(__file__).parent / "data").glob("interface-*.txt"))


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.stem)
def test_no_name_argument_default_or_flag_has_gone(record):
    now = set(facts())
    # A keyword that had no default may have got one.
    now |= {re.sub(r"(takes \w+=).*", r"\1", fact) for fact in now}
    assert [fact for fact in record.read_text().splitlines() if fact not in now] == []
