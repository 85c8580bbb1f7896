import bz2
import gzip
import io
import lzma

import pytest

from tensorextrap._io.formats import read_content
from tensorextrap._io.source import Source

TEXT = "größe,Δ\n1,2\n30,40\n"


def read_text(path, **options):
    return read_content(Source(path, **options))


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "input").write_bytes(data)
        return tmp_path / "input"

    return save


@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_unicode_forms_read_alike(saved, codec, mark, newline):
    assert read_text(saved((mark + TEXT.replace("\n", newline)).encode(codec))) == TEXT


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compression_is_found_by_content_and_bounded(saved, module):
    packed = module.compress(TEXT.encode() * 1000)
    assert read_text(saved(packed)) == TEXT * 1000
    with pytest.raises(ValueError, match="limit"):
        read_text(saved(packed), limit=2000)
    with pytest.raises(ValueError, match="damaged"):
        read_text(saved(packed[:-9]))


def test_standard_input_is_read_and_bounded(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode("utf-16"))))
    assert read_text("-") == TEXT
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode())))
    with pytest.raises(ValueError, match="standard input holds more than"):
        read_text("-", limit=5)


def test_a_legacy_code_page_is_never_assumed_silently(saved, caplog):
    assert read_text(saved("имя\n".encode("cp1251")), encoding="cp1251") == "имя\n"
    assert not caplog.text
    assert read_text(saved("1\ngröße\n".encode("cp1252"))) == "1\ngröße\n"
    assert "line 2" in caplog.text
    assert read_text(saved("ö ".encode() + "ö".encode("cp1252"))) == "ö ö"


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"PK\x03\x04", "zip"), (bytes(range(256)), "binary data"), (b"\xff\xfe1", "valid utf-16")],
)
def test_what_is_not_text_is_named(saved, data, cause):
    with pytest.raises(ValueError, match=cause):
        read_text(saved(data))
