"""What release 0.1 promised, frozen under `data/release`, against today's code. Additions are free.

Never edit those files to make a test pass. A number there changes only if it was wrong. `test_manual.py` runs the
example scripts.
"""

import importlib.util
import json
import re
import sys
from pathlib import Path

import pytest
import release
from deals import deal
from typer.testing import CliRunner

import diffcb
from diffcb.cli import app

RELEASE = Path(__file__).parent / "data/release"
INTERFACE, OUTPUTS = (json.loads((RELEASE / name).read_text()) for name in ("interface.json", "outputs.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def run(line):
    done = CliRunner().invoke(app, [*line.split(), "--format", "json"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def holds(new, old):
    """Whether `new` has all that `old` has. A dict may have more keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.quick
@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_every_call_that_worked_still_binds(name):
    old, new = INTERFACE["signatures"][name], release.parameters(name)
    if name.startswith(("diffcb.CreditModel.", "diffcb.HazardModel.")) and not name.endswith(".hazard_in"):
        # Plugins override these and we call them by position, so only the names in the guide are fixed.
        new = [[was[0], *now[1:]] for was, now in zip(old, new, strict=False)] + new[len(old) :]
    positions = [[one for one, kind, _ in signature if kind in POSITIONAL] for signature in (old, new)]
    assert positions[1][: len(positions[0])] == positions[0]

    defaults, kinds = {one: default for one, _, default in new}, {kind for _, kind, _ in new}
    for one, kind, default in old:
        if kind.startswith("VAR_"):
            assert kind in kinds
        elif default == "required":
            assert one in defaults
        else:
            assert defaults.get(one) == default, one
    required = {one for one, kind, default in new if default == "required" and not kind.startswith("VAR_")}
    assert required <= {one for one, _, _ in old}


def assert_accepts(new, old):
    """Of flags or fields, by name: each is still there as it was, but may have become optional or gained choices."""
    for name, was in old.items():
        # A flag that now takes a list of its choices names them in its help.
        assert set(was["choices"]) <= set(new[name]["choices"] or re.findall(r"\w+", new[name].get("help", ""))), name
        assert holds(new[name], {key: was[key] for key in ("is_switch", "default") if was.get(key) is not None}), name
        assert new[name].get("repeats", False) >= was.get("repeats", False), name
    assert {name for name in new if new[name]["required"]} <= {name for name in old if old[name]["required"]}


@pytest.mark.quick
@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_every_flag_is_still_taken(command):
    assert_accepts(release.flags(command), INTERFACE["flags"][command])


@pytest.mark.quick
def test_every_model_keeps_its_keys():
    installed = {f"{model['table']}.{model['model']}": model["fields"] for model in run("models")}
    for name, fields in INTERFACE["models"].items():
        assert_accepts({field["name"]: field for field in installed[name]}, fields)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["deals.json", "book.jsonl", "every-key.toml", "fitted.toml"])
def test_a_saved_deal_loses_nothing(name, tmp_path):
    diffcb.save_deals(diffcb.load_book(RELEASE / "saved" / name), tmp_path / name)
    assert holds(*(release.saved(folder / name) for folder in (tmp_path, RELEASE / "saved")))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("vendor", "row", "ratio"),
    [
        ("bloomberg", {"CUSIP": "x", "Cpn": 2.5, "Maturity": 4, "Conversion Ratio": 8, "CV Stock Volatility": 30}, 8),
        ("jisilu", {"bond_id": "x", "convert_price": 20, "maturity_dt": 4, "volatility_rate": 30}, 5),
    ],
)
def test_the_column_maps_still_read(vendor, row, ratio, tmp_path):
    (tmp_path / "book.csv").write_text(f"{','.join(row)}\n{','.join(map(str, row.values()))}\n")
    columns, default = RELEASE / f"examples/columns/{vendor}.toml", {"spot": 90, "rates.rate": 0.03}
    (one,) = diffcb.load_book(tmp_path / "book.csv", columns=columns, default=default)
    assert (one.id, one.bond.maturity, one.bond.shares_per_bond, one.market.volatility) == ("x", 4, ratio, 0.3)


def expected(column, value):
    """A better grid may move a number within its tolerance."""
    if not isinstance(value, float):
        return value
    is_in_points = any(word in column for word in ("price", "floor", "cheapness", "pnl", "jump", "residual"))
    return pytest.approx(value, abs=0.02) if is_in_points else pytest.approx(value, rel=0.03, abs=1e-4)


@pytest.mark.parametrize("line", OUTPUTS)
def test_each_command_keeps_its_columns_and_their_values(line, monkeypatch):
    monkeypatch.chdir(RELEASE)
    for new, old in zip(run(line), OUTPUTS[line], strict=True):
        assert [name for name in new if name in old] == list(old)
        for name in old.keys() - {"notes", "grid_error", "iterations"}:
            assert new[name] == expected(name, old[name]), name


@pytest.mark.parametrize(
    ("plugin", "table", "fields", "price"),
    [
        ("logistic_hazard.Logistic", "credit", {"peak": 0.1, "midpoint": 50, "recovery": 0.4}, 122.2776),
        ("waived_call.WaivedCall", "exercise", {"probability": 0.5}, 113.6388),
        (
            "black_karasinski.BlackKarasinski",
            "rates",
            {"rate": 0.04, "volatility": 0.2, "mean_reversion": 0.1},
            123.8901,
        ),
    ],
)
def test_the_plugins_give_their_old_prices(plugin, table, fields, price, monkeypatch):
    file, name = plugin.split(".")
    spec = importlib.util.spec_from_file_location(f"released_{file}", RELEASE / f"plugins/diffcb_{file}.py")
    monkeypatch.setitem(sys.modules, spec.name, module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    calls = [{"start": 2, "price": 100}] if table == "exercise" else []
    one = deal(bond={"calls": calls}, **{table: getattr(module, name)(**fields)})
    assert diffcb.value(one, greeks=False)["dirty_price"] == pytest.approx(price, abs=0.02)


@pytest.mark.quick
def test_a_credit_plugin_sees_what_it_saw():
    from diffcb.credit.base import Scene

    seen = "t span state short_rate discount maturity volatility face conversion_ratio credit_shift rates parity"
    assert [name for name in seen.split() if not hasattr(Scene, name)] == []
