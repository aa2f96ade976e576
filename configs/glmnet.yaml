# The default first stage, solved by glmnet instead of the built-in solver.
# Needs an extra: pip install 'orthopanel[glmnet]'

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
  where: department IN ('Produce', 'Meat')   # a small part, since this learner is slower

model:
  outcome: log_units
  treatment: log_price
  heterogeneity: department

folds:
  count: 6

first_stage:
  learner: glmnet
