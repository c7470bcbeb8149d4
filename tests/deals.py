"""Deals and closed forms that several test files use."""

import copy
from pathlib import Path

import numpy as np
from scipy.stats import norm

import diffcb

EXAMPLES = Path(__file__).parents[1] / "examples"
PLAIN = {
    "bond": {"maturity": 5, "coupon": 0.03, "frequency": 2, "conversion_ratio": 1},
    "market": {"spot": 95, "volatility": 0.3},
    "rates": {"rate": 0.04},
    "credit": {"model": "constant", "hazard": 0.02, "recovery": 0.4},
}


def keys(base=PLAIN, **tables):
    """A deal's keys, with some laid over each table. A table that names a model replaces the old one."""
    found = copy.deepcopy(base)
    for name, table in tables.items():
        is_merged = isinstance(table, dict) and "model" not in table
        found[name] = {**found.get(name, {}), **table} if is_merged else table
    return found


def deal(base=PLAIN, **tables):
    return diffcb.Deal(**keys(base, **tables))


def valued(deals, **options):
    table = diffcb.price_book(deals, **options)
    assert table["error"].drop_nulls().to_list() == []
    return table


def prices(*deals):
    # With Greeks, so that most tests share one compiled function.
    return valued(deals)["dirty_price"].to_numpy()


def black(forward, strike, deviation):
    """E[max(X, strike)] for a lognormal X."""
    d = np.log(forward / strike) / deviation
    return forward * norm.cdf(d + deviation / 2) + strike * norm.cdf(deviation / 2 - d)
