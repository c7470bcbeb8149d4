<TodaysMarket>
  <DiscountingCurves id="default"><DiscountingCurve currency="USD">Yield/USD/RATE</DiscountingCurve></DiscountingCurves>
  <YieldCurves id="default"><YieldCurve name="RATE">Yield/USD/RATE</YieldCurve></YieldCurves>
  <DefaultCurves id="default"><DefaultCurve name="ISSUER">Default/USD/ISSUER</DefaultCurve></DefaultCurves>
  <EquityCurves id="default"><EquityCurve name="STOCK">Equity/USD/STOCK</EquityCurve></EquityCurves>
  <EquityVolatilities id="default">
    <EquityVolatility name="STOCK">EquityVolatility/USD/STOCK</EquityVolatility>
  </EquityVolatilities>
</TodaysMarket>
