# Two-way effects: anything that moves all products in a week, such as a holiday, is removed.
# For time effects alone, add model.unit_effects: none.

data:
  path: ../sample_data/grocery.parquet
  unit: product
  time: week
  derive:
    log_units: ln(units)
    log_price: ln(price)
  lags:
    log_units: 1
    log_price: 1

model:
  outcome: log_units
  treatment: log_price
  heterogeneity: department
  time_effects: true   # each week's effect comes from that week's own cross-section
