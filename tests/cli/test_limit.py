import gzip
import io
import math
import runpy
from pathlib import Path

import numpy as np
import pytest

N = np.arange(1, 21)
SUMS = np.stack([np.cumsum((-1.0) ** (N + 1) / N), np.cumsum(1 / N**2)], 1)
LIMITS = pytest.approx([math.log(2), math.pi**2 / 6], abs=1e-10)
ROWS = "".join(f"{a!r},{b!r}\n" for a, b in SUMS.tolist())
COLUMN = "\n".join(map(repr, SUMS[:, 0].tolist()))
GRIDS = "cells,drag\n10,1.03\n15,1.013333\n24,1.005208\n"


@pytest.fixture
def run(cli, tmp_path):
    def run(content, *options):
        path = tmp_path / "terms"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return cli("limit", path, *options)

    return run


def cells(outcome, column):
    assert outcome.code == 0, outcome.err
    return [line.split()[column] for line in outcome.out.splitlines()[1:]]


def limits(outcome):
    return [complex(cell) for cell in cells(outcome, 1)]


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def test_each_column_gets_a_limit_an_error_and_a_method(run):
    outcome = run("log2,basel\n" + ROWS)
    assert (cells(outcome, 0), cells(outcome, 3)) == (["log2", "basel"], ["levin", "rho"])
    assert limits(outcome) == LIMITS
    assert all(0 < float(error) < 1e-8 for error in cells(outcome, 2))


@pytest.mark.parametrize(
    "content",
    [
        npy(SUMS),
        gzip.compress(ROWS.encode()),
        ("Results\n\n" + ROWS.replace(",", "\t")).encode("utf-16"),
        ROWS.replace(",", ";").replace(".", ","),
        "".join(f"{n},step,{row}\r\n" for n, row in enumerate(ROWS.split())),
        "a,b\n" + ROWS + f"{float(SUMS[-1, 0]) + 1 / 21!r},\n",
    ],
    ids=["npy", "gzip", "title", "decimal commas", "row labels", "uneven"],
)
def test_tables_as_people_save_them(run, content):
    assert limits(run(content)) == LIMITS


@pytest.mark.parametrize(
    "content",
    [COLUMN, COLUMN.replace("\n", " "), COLUMN.replace("\n", ",\n"), str(SUMS[:, 0].tolist())],
)
def test_one_sequence_from_standard_input(cli, monkeypatch, content):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content.encode())))
    assert limits(cli("limit")) == pytest.approx([math.log(2)], abs=1e-14)


def test_a_lone_comma_is_not_guessed_at(run):
    content = COLUMN.replace(".", ",")
    assert "--decimal-comma" in run(content).err
    assert limits(run(content, "--decimal-comma")) == pytest.approx([math.log(2)], abs=1e-14)
    assert len(limits(run("1,1\n3,4\n7,13\n", "--no-decimal-comma"))) == 2


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (GRIDS, ["--steps", "cells"]),
        ("drag,h\n1.03,0.1\n1.0048,0.04\n1.0147,0.07\n", ["--steps", 2]),
        ("N,drag\n1000,1.03\n3375,1.013333\n13824,1.005208\n", ["--steps", "N", "--dimensions", 3]),
        ("x,drag\n1,1.01\n3,1.09\n4,1.16\n", ["--steps", "x", "--no-counts"]),
    ],
)
def test_a_refinement_study(run, content, options):
    outcome = run(content, *options)
    assert (cells(outcome, 0), cells(outcome, 4)) == (["drag"], ["2.00"])
    assert limits(outcome) == pytest.approx([1], abs=1e-5)


@pytest.mark.parametrize("options", [[], ["--steps", "cells"]])
def test_plot(run, tmp_path, options, caplog):
    outcome = run(GRIDS, "--plot", tmp_path / "limit.svg", *options)
    assert outcome.code == 0
    assert "cell counts" in caplog.text
    assert ("order 2.00" in (tmp_path / "limit.svg").read_text()) == bool(options)


def test_few_digits_widen_the_error(run):
    outcome = run("\n".join(f"{s:.5f}" for s in np.cumsum(0.3**N)))
    assert abs(limits(outcome)[0] - 3 / 7) < float(cells(outcome, 2)[0]) < 1e-3


def test_series_complex_numbers_and_named_methods(run):
    assert limits(run("1 0.5i -0.25 -0.125i", "--series")) == pytest.approx([1 / (1 - 0.5j)])
    assert limits(run("1 0.5 0.25", "--method", "Aitken", "--order", 1)) == [0]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", [], "no data"),
        ("1\n2\n", [], "column 1: too few terms"),
        ("1\n0.5\nn/a\n0.2\n", [], "line 3"),
        ("nan\n1\n0.5\n0.2\n", [], "finite"),
        ("a,b\n1,2\n,3\n0.5,1\n", [], "line 3"),
        (COLUMN, ["--order", 2], "named --method"),
        (COLUMN, ["--method", "best"], "unknown method"),
        (GRIDS, ["--steps", "h"], "drag"),
        (GRIDS, ["--dimensions", 2], "--steps"),
        ("x,y\n1,0.9\n3,0.7\n5,0.6\n", ["--steps", "x"], "--no-counts or --counts"),
        ("h,y\n0,0.9\n0.3,0.7\n0.5,0.6\n", ["--steps", "h"], "positive"),
    ],
)
def test_bad_input_is_named(run, content, options, cause):
    outcome = run(content, *options)
    assert outcome.code == 2
    assert cause in outcome.err


def test_an_array_with_nan_fails_but_prints_the_rest(run):
    outcome = run(npy(np.c_[SUMS, np.full(20, np.nan)]))
    assert outcome.code == 1
    assert "0.69314718055994" in outcome.out


def test_the_application_sums_its_series(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["sum_series.py"])
    runpy.run_path(Path(__file__).parents[2] / "applications/sum_series.py", run_name="__main__")
    rows = [line[22:].split() for line in capsys.readouterr().out.splitlines()[1:]]
    plain, limit, estimate, true = np.array([row[:4] for row in rows], float).T
    assert limit[2] == pytest.approx(math.pi**2 / 6, abs=1e-10)
    assert (true <= 10 * estimate).all()
    assert (true[:-1] < 1e-6 * plain[:-1]).all()  # the last series is beyond every method
