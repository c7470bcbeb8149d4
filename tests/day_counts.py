"""QuantLib's day counts, by our names."""

import QuantLib as ql

DAY_COUNTS = {
    "ACT/ACT": ql.ActualActual(ql.ActualActual.ISMA),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
    "30/360 US": ql.Thirty360(ql.Thirty360.USA),
    "ACT/365": ql.Actual365Fixed(),
    "ACT/360": ql.Actual360(),
    "ACT/ACT ISDA": ql.ActualActual(ql.ActualActual.ISDA),
    "NL/365": ql.Actual365Fixed(ql.Actual365Fixed.NoLeap),
}
