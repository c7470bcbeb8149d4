<PricingEngines>
  <Product type="Bond">
    <Model>DiscountedCashflows</Model>
    <ModelParameters/>
    <Engine>DiscountingRiskyBondEngine</Engine>
    <EngineParameters><Parameter name="TimestepPeriod">6M</Parameter></EngineParameters>
  </Product>
  <Product type="ConvertibleBond">
    <Model>DefaultableEquityJumpDiffusion</Model>
    <ModelParameters>
      <Parameter name="p">0</Parameter>
      <Parameter name="eta">1</Parameter>
      <Parameter name="AdjustEquityVolatility">false</Parameter>
    </ModelParameters>
    <Engine>FD</Engine>
    <EngineParameters>
      <Parameter name="MesherIsStatic">false</Parameter>
      <Parameter name="Bootstrap.CalibrationGrid">1Y,30Y</Parameter>
      <Parameter name="Bootstrap.TimeStepsPerYear">24</Parameter>
      <Parameter name="Bootstrap.StateGridPoints">100</Parameter>
      <Parameter name="Bootstrap.MesherEpsilon">1e-4</Parameter>
      <Parameter name="Bootstrap.MesherScaling">1.5</Parameter>
      <Parameter name="Bootstrap.Mode">Alternating</Parameter>
      <Parameter name="Pricing.TimeStepsPerYear">{steps}</Parameter>
      <Parameter name="Pricing.StateGridPoints">{nodes}</Parameter>
      <Parameter name="Pricing.MesherEpsilon">1e-4</Parameter>
      <Parameter name="Pricing.MesherScaling">1.5</Parameter>
      <Parameter name="Pricing.ConversionRatioDiscretisationGrid">1</Parameter>
    </EngineParameters>
  </Product>
</PricingEngines>
