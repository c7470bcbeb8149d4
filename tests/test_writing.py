import csv
import datetime
import json
import os
import signal
import subprocess
import sys
import threading
import zipfile
from pathlib import Path

import polars as pl
import pytest
from rich.cells import cell_len
from typer.testing import CliRunner

from diffcb.cli import app, progress
from diffcb.io.write.output import save, write
from diffcb.schema import registry
from diffcb.schema.errors import InputError

EXAMPLES = Path(__file__).parents[1] / "examples"
FIRST = pl.DataFrame({"id": ["=1+1", "007"], "error": [None, None], "delta": [1 / 3, float("nan")], "lot": [1, 2]})
SECOND = pl.DataFrame({"id": ["浦发"], "error": ["bad"], "lot": ["-5"], "day": [datetime.date(2030, 1, 15)]})
ROWS = [
    {"id": "=1+1", "error": None, "delta": 1 / 3, "lot": "1", "day": None},
    {"id": "007", "error": None, "delta": None, "lot": "2", "day": None},
    {"id": "浦发", "error": "bad", "delta": None, "lot": "-5", "day": datetime.date(2030, 1, 15)},
]


def written(path):
    write([FIRST, SECOND], path, None)
    return path


def test_json_and_parquet_hold_every_piece_at_full_precision(tmp_path):
    assert json.loads(written(tmp_path / "out.json").read_bytes()) == json.loads(json.dumps(ROWS, default=str))
    assert pl.read_parquet(written(tmp_path / "out.parquet")).to_dicts() == ROWS


@pytest.mark.parametrize(("name", "separator"), [("out.csv", ","), ("out.TSV", "\t")])
def test_delimited_text_holds_no_formula(name, separator, tmp_path):
    rows = list(csv.DictReader(written(tmp_path / name).read_text("utf-8").splitlines(), delimiter=separator))
    assert [(row["id"], row["lot"]) for row in rows] == [("'=1+1", "1"), ("007", "2"), ("浦发", "-5")]
    assert float(rows[0]["delta"]) == 1 / 3


def test_a_workbook_holds_no_formula(tmp_path):
    path = written(tmp_path / "out.xlsx")
    assert b"<f>" not in zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml")
    table = pl.read_excel(path)
    assert table["id"].to_list() == ["=1+1", "007", "浦发"]
    assert (table["lot"].to_list(), table["day"][2]) == ([1, 2, -5], datetime.date(2030, 1, 15))


def test_a_pandas_frame_is_saved(tmp_path):
    import pandas as pd

    save(pd.DataFrame({"id": ["a", None], "delta": [0.5, None]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "id,delta\na,0.5\n,\n"


def book(rows):
    numbers = {
        name: [123.456 + row for row in range(rows)] for name in ("dirty_price", "accrued", "parity", "bond_floor")
    }
    texts = {"id": [f"\x1b[31m[b]转债{row}\n" for row in range(rows)], "notes": ["counts are approximate"] * rows}
    return pl.DataFrame({**texts, **numbers, "d_credit.b": [-0.00123456] * rows, "desk": ["x" * 90] * rows})


@pytest.mark.parametrize("width", [40, 60, 200])
@pytest.mark.parametrize("rows", [1, 3, 50])
def test_the_table_fits_with_whole_numbers_and_no_control_codes(rows, width, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    write([book(rows)], None, None, ["desk"])
    text = capsys.readouterr().out
    assert max(map(cell_len, text.splitlines())) <= width
    assert "\x1b" not in text
    assert "[b]转债0" in text
    assert "123.456" in text
    assert text.count("-0.001235") == rows
    assert text.count("approximate") == 1
    assert all(name in text for name in ("accrued", "parity", "bond_floor", "desk"))


def test_an_interrupt_leaves_the_earlier_file(tmp_path):
    def pieces():
        yield FIRST
        raise KeyboardInterrupt

    before = written(tmp_path / "out.csv").read_bytes()
    with pytest.raises(KeyboardInterrupt):
        write(pieces(), tmp_path / "out.csv", None)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def python(code, **options):
    start = "import polars as pl, numpy as np; from pathlib import Path; from diffcb.io.write.output import *\n"
    table = "table = pl.DataFrame({'x': np.random.default_rng(0).random(20_000)})\n"
    return subprocess.Popen([sys.executable, "-c", start + table + code], stderr=subprocess.PIPE, **options)


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file size")
def test_a_full_disk_leaves_the_earlier_file_of_every_form(tmp_path):
    for suffix in ("csv", "json", "xlsx", "parquet", "txt"):
        (tmp_path / f"out.{suffix}").write_text("earlier")
    code = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for path in list(Path().iterdir()):
    try:
        write([table], path, None)
    except InputError as error:
        print(error)
"""
    out, errors = python(code, cwd=tmp_path, stdout=subprocess.PIPE).communicate()
    assert (out.count(b"cannot be written"), errors) == (5, b"")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * 5


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_ends_a_command_that_is_waiting_for_a_busy_thread(tmp_path):
    code = """
import signal, threading
from concurrent.futures import ThreadPoolExecutor
from diffcb.cli.interrupts import run_interruptibly
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.siginterrupt(signal.SIGINT, False)
def busy():
    threading.Event().wait(0.2)
    print("busy", flush=True)
    threading.Event().wait()
def pieces():
    yield ThreadPoolExecutor().submit(busy).result()
run_interruptibly(lambda: write(pieces(), Path("out.csv"), None))
"""
    with python(code, cwd=tmp_path, stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert (process.wait(60), process.stderr.read()) == (130, b"interrupted\n")
        finally:
            process.kill()
    assert not list(tmp_path.iterdir())


def test_a_closed_pipe_is_quiet():
    with python("write([table], None, 'csv')", stdout=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_an_unwritable_output_is_refused_before_any_work(tmp_path):
    pieces = iter([FIRST])
    for output, cause in ((tmp_path / "absent/out.csv", "folder does not exist"), (tmp_path, "is a directory")):
        with pytest.raises(InputError, match=cause):
            write(pieces, output, None)
    assert next(pieces) is FIRST


def test_a_replaced_file_keeps_its_mode_and_its_link(tmp_path):
    (tmp_path / "real.csv").touch(0o600)
    (tmp_path / "link.csv").symlink_to("real.csv")
    assert written(tmp_path / "link.csv").is_symlink()
    assert (tmp_path / "real.csv").stat().st_mode & 0o777 == 0o600
    assert "007" in (tmp_path / "real.csv").read_text("utf-8")


def test_an_input_is_not_overwritten(tmp_path):
    path = written(tmp_path / "book.csv")
    assert "is also an input" in str(CliRunner().invoke(app, ["price", str(path), "-o", str(path)]).exception)


def test_bad_rows_are_written_named_and_give_status_one():
    result = CliRunner().invoke(app, ["price", str(EXAMPLES / "book.csv"), "--set", "credit.b=1", "--format", "json"])
    assert result.exit_code == 1
    assert [row["status"] for row in json.loads(result.stdout)] == ["error"] * 5
    assert "book.csv, row 3 (birch-2029): credit.b: unknown key" in result.stderr


def test_progress_reaches_a_log_as_plain_lines(monkeypatch):
    lines, said = [], threading.Event()
    monkeypatch.setitem(progress.QUIET_SECONDS, False, 0.01)
    monkeypatch.setattr(progress, "_say", lambda text: (lines.append(text), "4,096 rows" in text and said.set()))
    with progress.counting() as count:
        count(4096)
        assert said.wait(60)
    assert all(line.endswith(" s\n") and "\r" not in line for line in lines)


def test_models_are_listed_with_their_fields_beside_a_broken_one(monkeypatch):
    from importlib.metadata import EntryPoint

    broken = EntryPoint("broken", "no_such_module:Model", "diffcb.credit")
    monkeypatch.setitem(registry._entries("credit"), "broken", [broken])
    models = {m["model"]: m for m in json.loads(CliRunner().invoke(app, ["models", "--format", "json"]).stdout)}
    assert "no_such_module" in models["broken"]["error"]
    assert {model["table"] for model in models.values()} == set(registry.GROUPS)
    recovery = next(field for field in models["power"]["fields"] if field["name"] == "recovery")
    assert (recovery["default"], recovery["bounds"]) == (0, {"at_least": 0, "at_most": 1})
    text = CliRunner().invoke(app, ["models"]).stdout
    assert "broken: BROKEN" in text
    assert "constant: A constant hazard." in text


def test_a_pandas_index_of_names_is_saved(tmp_path):
    import pandas as pd

    save(pd.DataFrame({"delta": [0.5]}, index=["a"]), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split() == ["index,delta", "a,0.5"]
