"""A file gives the same text in each encoding that the manual names."""

import pytest

from defarm.errors import DefarmError
from defarm.text import decode


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize(
    "text", ["", "a,b\n1,2\n", "Größe;é\n1\xa0234,5;2\n", "Résultats ± €\nerror\n1.5\n"]
)
def test_short_files_are_read_as_they_were_written(text, encoding):
    assert decode(text.encode(encoding)) == text


def test_a_minus_sign_is_not_taken_for_three_letters():
    assert decode("\N{MINUS SIGN}1.5,2\r\n".encode()) == "\N{MINUS SIGN}1.5,2\n"


def test_a_stray_nul_does_not_make_it_utf_16():
    assert decode(b"error\0,run\n1,2") == "error\0,run\n1,2"


def test_bytes_of_no_such_encoding_are_refused():
    with pytest.raises(DefarmError, match="save it as UTF-8"):
        decode(b"a\x81\x8d")
