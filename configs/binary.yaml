# A treatment that is 0 or 1: the effect on sales of a price cut of 10% or more.

data:
  path: ../sample_data/grocery.parquet
  unit: product
  time: week
  derive:
    log_units: ln(units)
    log_price: ln(price)
    price_cut: log_price < log_price_lag1 - 0.1
  lags:
    log_units: 1
    log_price: 1
  where: department IN ('Grocery', 'Produce', 'Meat')

model:
  outcome: log_units
  treatment: price_cut
  heterogeneity: department

first_stage:
  treatment_link: logit   # unit effects inside the link are penalised; the run reports overlap
