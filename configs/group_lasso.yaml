# The orthogonal group Lasso: a modifier's main effect and its interaction with price enter or
# leave together. The main effects are in the table `orthopanel show --table main_effects`.

data:
  path: ../sample_data/grocery.parquet
  unit: product
  time: week
  derive:
    log_units: ln(units)
    log_price: ln(price)
    summer: month IN (6, 7, 8)
    season_sine: sin(2 * pi() * week / 52)
  lags:
    log_units: 1
    log_price: 1

model:
  outcome: log_units
  treatment: log_price
  # These vary in time. Unit effects would absorb the main effect of one that does not.
  heterogeneity: [summer, season_sine]
  time_effects: false   # they would absorb the main effects of these, which all products share

second_stage:
  estimator: group_lasso
