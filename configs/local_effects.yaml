# Sales that drift: a level for each product in each quarter, and each department's own seasons.

data:
  path: ../sample_data/grocery.parquet
  unit: product
  time: week
  derive:
    log_units: ln(units)
    log_price: ln(price)
    revenue: units * price
  lags:
    log_units: 1
    log_price: 1
  where: department IN ('Grocery', 'Drug Gm', 'Meat', 'Meat-Pckgd', 'Produce')   # those with many products

model:
  outcome: log_units
  treatment: log_price
  heterogeneity: department
  window: 12                   # periods; by default the data choose
  time_effects: [department]   # an effect for each week in each department

inference:
  average_by: revenue   # departments count by revenue in the overall effect; the fit is unchanged
