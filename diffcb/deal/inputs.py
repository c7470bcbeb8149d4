"""Reads and moves a block's numbers by their dotted keys, so that anything can be differentiated or fitted."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcb.deal.keys import NOT_A_NUMBER, Path, dotted, path_of
from diffcb.problem.pricing import PricingProblem
from diffcb.schema.errors import InputError

RATE_SHIFT, CREDIT_SHIFT = "rate_shift", "credit_shift"


def read(problem: PricingProblem, key: str) -> Float[Array, "bonds ..."]:
    """Each bond's value of a key. Raises `InputError` if the price does not depend on such a key."""
    holder, where, index = _locate(problem, _path(key), key)
    return where(holder)[(slice(None), *index)]


def write(problem: PricingProblem, key: str, values: Float[Array, "bonds ..."]) -> PricingProblem:
    """One value for a bond fills all the entries of its list."""
    path = _path(key)
    holder, where, index = _locate(problem, path, key)
    old = jnp.asarray(where(holder))
    values = jnp.expand_dims(values, range(jnp.ndim(values), old.ndim - len(index)))
    new = old.at[(slice(None), *index)].set(values) if index else jnp.broadcast_to(values, old.shape)
    changed = eqx.tree_at(where, holder, new)
    if holder is not problem:
        return problem.with_model(str(path[0]), changed)
    divisors = [c.kind.keys()[name] for c in problem.clauses for name in c.clause().ratio_divisors()]
    if dotted(path) in ("bond.conversion_price", *divisors):
        return eqx.tree_at(lambda one: one.bond.conversion_ratio, changed, problem.bond.conversion_ratio * old / new)
    return changed


def moved(problem: PricingProblem, keys: tuple[str, ...], moves: Float[Array, " keys"]) -> PricingProblem:
    """The problem with an amount added to each key, in every bond. All the entries of a list move together."""
    for index, key in enumerate(keys):
        problem = write(problem, key, read(problem, key) + moves[index])
    return problem


def _path(key: str) -> Path:
    return path_of(key) or (key,)


def _locate(problem: PricingProblem, path: Path, key: str) -> tuple[Any, Callable[[Any], Any], tuple[int, ...]]:
    """The module that holds the key's array, a function that finds the array in it, and an index into the array."""
    holder, rest = (problem.models[str(path[0])].model, path[1:]) if path[0] in problem.models else (problem, path)
    index = tuple(part for part in rest if isinstance(part, int))

    name = ".".join(part for part in path if isinstance(part, str))
    in_clauses = [
        (place, attribute)
        for place, clause in enumerate(problem.clauses)
        for attribute, own in clause.kind.keys().items()
        if own == name and attribute in clause.numbers
    ]

    def where(tree: Any) -> Any:
        for place, attribute in in_clauses:
            return tree.clauses[place].numbers[attribute]
        for part in rest:
            tree = getattr(tree, part) if isinstance(part, str) else tree
        return tree

    try:
        found = where(holder)
    except AttributeError:
        found = None
    is_number = found is not None and eqx.is_inexact_array(found) and path != ("bond", "face")
    if not is_number or len(index) >= found.ndim or any(i >= n for i, n in zip(index, found.shape[1:], strict=False)):
        raise InputError(key, NOT_A_NUMBER)
    return holder, where, index
