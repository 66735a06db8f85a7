"""The command line and its reader."""

import gzip
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaspal._cli import cache, command, files, mps

# max 7 − ½(2x² + 2xy + 4y²) + 8x + 6y, with 1 ≤ x + y ≤ 3, x ≤ 2 and y free: (2, 1), value 21.
# One name has a space, and the right-hand side is named like a row.
TEXT = """\
NAME          SAMPLE
OBJSENSE
    MAX
ROWS
 N  GAIN
 G  BOTH
 N  SPARE
COLUMNS
    X ONE     GAIN               8.0   BOTH               1.0
    Y         GAIN             0.6D1   BOTH               1.0
    Y         SPARE              5.0
RHS
    BOTH      GAIN              -7.0   BOTH               1.0
    BOTH      SPARE             99.0
RANGES
    R         BOTH               2.0
BOUNDS
 UP B         X ONE              2.0
 FR B         Y
QUADOBJ
    X ONE     X ONE             -2.0
    X ONE     Y                 -1.0
    Y         Y                 -4.0
ENDATA
"""
FREE = TEXT.replace("X ONE", "X_ONE")


def write(folder, data, name="p.qps"):
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return folder / name


@pytest.mark.parametrize(
    "data",
    [
        TEXT,
        TEXT.lower(),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "  \n\n* a comment\n"),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        ("* café\n" + TEXT).encode("cp1252"),
        gzip.compress(TEXT.encode("utf-16"), mtime=0),
        "\n".join("\t".join(line.split()) for line in FREE.splitlines()),
        "\n".join("\t".join(line.split()) for line in FREE.splitlines()).replace("_", " "),
        FREE.replace("QUADOBJ", "QSECTION GAIN"),
        TEXT.replace("\n", "\n   * an indented comment, version 2.0\n * draft 2\n  *and 3\n"),
        TEXT.replace("X ONE", "*X 1 "),
        FREE.replace("X_ONE", "*X").replace("\n    BOTH ", "\n *B ").replace(" R  ", " *R "),
        TEXT.replace("\n", "  $ a comment, 2\n"),
        FREE.replace("\n", " $comment\n$ and a whole line\n"),
        FREE.replace("X_ONE", "$X").replace("GAIN", "$GAIN").replace("\n", " $ priced in $\n"),
        TEXT.replace("ROWS", "OBJNAME\n    GAIN\nROWS\n N  FIRST"),
        FREE.replace("ROWS", "OBJNAME $GAIN\nROWS\n N  FIRST").replace(" GAIN", " $GAIN"),
        FREE.replace("QUADOBJ", "QMATRIX\n Y X_ONE -1"),
    ],
    ids=lambda data: str(len(data)),
)
def test_every_spelling_reads_alike(tmp_path, data):
    program = mps.read(write(tmp_path, data, "P.Mps.GZ"))
    assert (program.sense, program.constant, program.c.tolist()) == (-1, 7, [8, 6])
    assert program.Q.toarray().tolist() == [[-2, -1], [-1, -4]]
    assert program.A.toarray().tolist() == [[1, 1]]
    np.testing.assert_array_equal(program.rows, [[1], [3]])
    np.testing.assert_array_equal(program.bounds, [[0, -np.inf], [2, np.inf]])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "empty"),
        (TEXT[:300], "truncated"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-20], "truncated"),
        (FREE.replace("COLUMNS", "COLUMNS\n M 'MARKER' 'INTORG'"), "integer"),
        (FREE.replace(" FR ", " BV "), "integer"),
        (FREE.replace("Y         SPARE", "Y         SPEAR"), "line 11: the row 'SPEAR'"),
        (FREE.replace("ROWS", "OBJNAME\n LOSS\nROWS"), "line 5: OBJNAME names 'LOSS'"),
        (TEXT.replace("ROWS", "OBJNAME LOSS\nROWS"), "line 4: OBJNAME names 'LOSS'"),
        (FREE.replace("ROWS", "OBJNAME BOTH\nROWS"), "line 7: OBJNAME names 'BOTH'"),
        (FREE.replace("COLUMNS", "OBJNAME SPARE\nCOLUMNS"), "line 8: OBJNAME must come before"),
        (FREE.replace("X_ONE     GAIN", "*X GAINS"), "line 9: the row 'GAINS'"),
        (FREE.replace("8.0", "8,0"), "line 9: expected a finite number"),
        (FREE.replace("QUADOBJ", "QCMATRIX BOTH"), "quadratic constraints"),
        (FREE.replace(" FR B         Y", " LO B X_ONE 3"), "cross"),
        (TEXT + " " * 5000, "larger than the limit"),
        (gzip.compress(TEXT.encode() + b" " * 5000, mtime=0), "once unzipped"),
    ],
    ids=lambda value: str(len(value)),
)
def test_bad_files_name_their_cause(tmp_path, capsys, monkeypatch, data, cause):
    monkeypatch.setattr(files, "SIZE_LIMIT", 4000)
    assert command.main(["solve", str(write(tmp_path, data))]) == 2
    assert cause in capsys.readouterr().err.replace(str(tmp_path), "")


def test_solve_json_output_and_exit_codes(tmp_path, capsys):
    path, output = str(write(tmp_path, TEXT)), tmp_path / "x.csv"
    assert command.main(["solve", path, "--json", "--tol", "1e-9", "--output", str(output)]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["status"], summary["value"]) == ("SOLVED", pytest.approx(21))
    values = dict(line.split(",") for line in output.read_text().splitlines()[1:])
    assert {k: float(v) for k, v in values.items()} == pytest.approx({"X ONE": 2, "Y": 1}, abs=1e-6)
    assert command.main(["solve", path, "--time-limit", "1e-9"]) == 1
    assert "TIME_LIMIT" in capsys.readouterr().out
    assert command.main(["solve", path, "--output", str(tmp_path / "no" / "x.csv")]) == 2


@pytest.mark.parametrize("name", ["=1+2", "@y", "+A1", "-A1"])
def test_a_name_is_never_written_as_a_formula(tmp_path, name):
    path = str(write(tmp_path, FREE.replace("X_ONE", name.ljust(5))))
    for output in (tmp_path / "x.csv", tmp_path / "x.json"):
        assert command.main(["solve", path, "--output", str(output)]) == 0
    cells = [line.split(",")[0] for line in (tmp_path / "x.csv").read_text().splitlines()]
    assert cells == ["name", f"'{name}", "Y"]
    assert list(json.loads((tmp_path / "x.json").read_text())) == [name, "Y"]


def test_output_is_never_half_written(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    path = write(tmp_path, "old", "x.csv")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        files.write_text(path, "new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_module_runs_and_import_loads_nothing_optional(tmp_path):
    missing = [sys.executable, "-m", "jaspal", "solve", str(tmp_path / "none.mps")]
    result = subprocess.run(missing, capture_output=True, text=True, check=False)
    assert (result.returncode, "cannot read" in result.stderr) == (2, True)
    code = "import sys, jaspal, jax; print(jax.config.jax_enable_x64, *sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert loaded[0] == "False"
    assert not {"matplotlib", "highspy", "casadi", "alpaqa", "chex"} & set(loaded)


def run_command(tmp_path, folder):
    """In a new process. It also prints how many programs came from the cache."""
    code = (
        "import sys, jax; from jaspal._cli.command import main; hits = [];"
        "jax.monitoring.register_event_listener(lambda event, **_: hits.append(event));"
        "main(sys.argv[1:]); print(hits.count('/jax/compilation_cache/cache_hits'))"
    )
    arguments = [sys.executable, "-c", code, "solve", str(write(tmp_path, TEXT)), "--json"]
    environment = {**os.environ, "XDG_CACHE_HOME": str(folder)}
    result = subprocess.run(arguments, capture_output=True, text=True, check=True, env=environment)
    summary, hits = result.stdout.splitlines()
    # Under JAX 0.10.0, XLA itself logs a false alarm about the processor for each entry it loads.
    said = [line for line in result.stderr.splitlines() if "cpu_aot_loader" not in line]
    assert (json.loads(summary)["value"], said) == (pytest.approx(21), [])
    return int(hits)


@pytest.mark.slow
def test_the_cache_is_used_and_recovers_from_damage(tmp_path):
    assert run_command(tmp_path, tmp_path) == 0
    assert run_command(tmp_path, tmp_path) > 0
    for entry in (tmp_path / "jaspal").iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    assert run_command(tmp_path, tmp_path) == 0
    assert list((tmp_path / "jaspal").iterdir()) == []


def test_a_cache_that_cannot_be_made_or_written_is_done_without(tmp_path, monkeypatch, capsys):
    def read_only(*_):
        raise PermissionError(13, "Permission denied")

    arguments = ["solve", str(write(tmp_path, TEXT))]
    monkeypatch.setenv("XDG_CACHE_HOME", arguments[1])  # a file
    assert command.main(arguments) == 0
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(type(tmp_path), "write_bytes", read_only)  # root ignores permissions
    with cache.in_use():
        assert jax.jit(lambda x: x + 11)(1) == 12
    assert list((tmp_path / "jaspal").iterdir()) == []
    assert capsys.readouterr().err == ""
    assert jax.config.jax_compilation_cache_dir is None


def test_the_cache_drops_its_oldest_entries(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "SIZE_LIMIT", 25)
    with cache.in_use():
        for age in range(4):
            os.utime(write(cache.folder(), 10 * "x", f"{age}-cache"), (0, 1000 - age))
    assert sorted(entry.name for entry in cache.folder().iterdir()) == ["0-cache", "1-cache"]
