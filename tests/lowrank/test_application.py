import re
import sys

from applications import complete_spectra


def test_spectra_are_completed_to_their_noise(tmp_path, monkeypatch, capsys):
    picture = tmp_path / "spectra.png"
    monkeypatch.setattr(
        sys, "argv", ["", "--samples", "3", "--model", "cp", "--output", str(picture)]
    )
    complete_spectra.main()
    error, estimate = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert 0.5 < error < 4  # a mean is off by about 50%
    assert 0.7 < estimate / error < 1.4
    assert picture.stat().st_size > 10_000
