"""A differentiable convertible-bond pricer in JAX.

Importing it switches JAX to 64-bit floats, unless `JAX_ENABLE_X64` says otherwise. The names below load on first use,
so that the command line starts at once.
"""

import importlib
import os
import sys
from typing import Any

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

_HOMES = {
    "Bond": "contract.bond",
    "CalibrationResult": "calibration.solve",
    "Call": "contract.clauses",
    "CreditModel": "credit.base",
    "Deal": "deal",
    "Dividend": "contract.market",
    "ExercisePolicy": "exercise.base",
    "HazardModel": "credit.base",
    "InputError": "schema.errors",
    "Market": "contract.market",
    "Put": "contract.clauses",
    "RateModel": "rates.base",
    "Reset": "contract.clauses",
    "ShortRateModel": "rates.base",
    "StraightBond": "contract.quotes",
    "VolatilityModel": "equity.base",
    "ZeroCurve": "rates.base",
    "barrier_bond": "credit.barrier",
    "calibrate": "calibration.api",
    "calibrate_book": "jobs.calibration",
    "clear_cache": "runtime.compiled",
    "explain": "api",
    "field": "schema.fields",
    "fit_barriers": "calibration.api",
    "hedge": "jobs.hedging",
    "hedge_book": "jobs.hedging",
    "implied_credit": "risk.implied_credit",
    "load": "io.read.load",
    "load_book": "io.read.load",
    "model": "schema.registry",
    "price": "risk.price",
    "price_book": "api",
    "replace": "deal.keys",
    "risk_book": "api",
    "save_deals": "io.write.deal_files",
    "save": "io.write.output",
    "scenarios": "api",
    "tree_defaults": "risk.tree_nodes",
    "tree_nodes": "risk.tree_nodes",
    "value": "api",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'diffcb' has no attribute '{name}'")
    globals()[name] = found = getattr(importlib.import_module(f"diffcb.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return __all__
