# An instrumented elasticity. The sample has no costs, so the price of the other products of the same type stands
# in. It only shows the form: rivals' prices also move a product's sales directly, so it is not a valid instrument.

data:
  path: ../sample_data/grocery.parquet
  unit: product
  time: week
  derive:
    log_units: ln(units)
    log_price: ln(price)
  others_mean:
    log_price: [category, type]
  lags:
    log_units: 1
    log_price: 1
    log_price_others: 1
  where: department IN ('Grocery', 'Produce', 'Meat-Pckgd')

model:
  outcome: log_units
  treatment: log_price
  heterogeneity: department
  instruments: [log_price_others]
