"""Why a deal's engine or models cannot value it, in one place for all engines."""

from diffcb.deal import Deal
from diffcb.engines.base import Engine
from diffcb.problem.pricing import STRAIGHT_PARTS
from diffcb.schema import registry
from diffcb.schema.errors import InputError

_NEED_PLAIN_SHARES = {"growth", "parity_volatility", "scheduled_ratio", "dividend", "extra_shares", "final_shares"}
_NEED_NO_BARRIER = {"default_value", "parity_volatility"}


def refusal_of(deal: Deal, straight: bool = False) -> InputError | None:
    credit = deal.credit
    parts = {part: key for part, key in deal.parts.items() if not straight or part in STRAIGHT_PARTS}
    for part, key in parts.items():
        if not credit.state_is_stock and part not in {"coupon_rates", "payment", "conversion_cash"}:
            return InputError(key, "cannot be valued under a credit model whose state is the firm; use a hazard model")
        if credit.dilutes() and part in _NEED_PLAIN_SHARES:
            return InputError(key, "cannot be valued under a credit model in which conversion dilutes the shares")
        if credit.has_barrier() and part in _NEED_NO_BARRIER:
            return InputError(key, "cannot be valued with a default barrier on the stock; use a hazard model")

    def objection(engine: Engine) -> InputError | None:
        for part in sorted(parts.keys() - engine.parts):
            return InputError(parts[part], f"the {registry.name_of('engine', type(engine))} engine cannot value it")
        return engine.objection(deal)

    found = objection(deal.engine)
    if found is None:
        return None
    able = []
    for name in registry.names("engine"):
        try:
            if objection(registry.build("engine", {"model": name})) is None:
                able.append(name)
        except InputError:
            continue
    advice = f"engines that work: {', '.join(able)}" if able else "no engine values these models together"
    return InputError(found.key, f"{found.cause}; {advice}")
