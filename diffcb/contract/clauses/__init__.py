"""One file for each clause. Calls, puts and resets are parts of every problem, and each of `CLAUSES` amends some."""

from diffcb.contract.clauses.accretion import Accretion
from diffcb.contract.clauses.base import Clause
from diffcb.contract.clauses.called import Called
from diffcb.contract.clauses.contingent_conversion import ContingentConversion
from diffcb.contract.clauses.conversion_changes import ConversionChanges
from diffcb.contract.clauses.conversion_end import ConversionEnd
from diffcb.contract.clauses.coupon_make_whole import CouponMakeWhole
from diffcb.contract.clauses.cross_currency import CrossCurrency
from diffcb.contract.clauses.dividend_protection import DividendProtection
from diffcb.contract.clauses.ex_coupon import ExCoupon
from diffcb.contract.clauses.exchangeable import Exchangeable
from diffcb.contract.clauses.floating import Floating
from diffcb.contract.clauses.make_whole import MakeWhole
from diffcb.contract.clauses.mandatory import Mandatory
from diffcb.contract.clauses.on_conversion import OnConversion
from diffcb.contract.clauses.payment_delay import PaymentDelay
from diffcb.contract.clauses.perpetual import Perpetual
from diffcb.contract.clauses.redemption import Call, Put
from diffcb.contract.clauses.reset import Reset
from diffcb.contract.clauses.takeover import Takeover

__all__ = ["CLAUSES", "Call", "Put", "Reset"]

CLAUSES: tuple[type[Clause], ...] = (
    Floating,
    Perpetual,
    PaymentDelay,
    ExCoupon,
    Accretion,
    Mandatory,
    CrossCurrency,
    Exchangeable,
    ConversionChanges,
    ContingentConversion,
    OnConversion,
    DividendProtection,
    MakeWhole,
    CouponMakeWhole,
    Takeover,
    ConversionEnd,
    Called,
)
"""Each amends what those before it left."""
