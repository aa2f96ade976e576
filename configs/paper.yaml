# The estimator as the paper defines it. Its intervals ignore shocks that products share, and
# its unit effects are right only if they are sparse, so expect warnings on sales data.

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
  unit_effects: sparse        # penalised by λ / √N
  group_slopes: false
  time_effects: false

# The paper gives rates and leaves the constants open. On unscaled columns they carry the data's
# units, so these suit logarithms of prices and sales, and no other data in particular.
first_stage:
  penalty: {constant: 0.003}  # λ = C √(NT log³(d_X + N))
  standardize: false
  penalize_all: true          # the lags and the baseline effect too

second_stage:
  penalty: {constant: 0.01}   # λ = C √(log d / NT)
  standardize: false
  penalize_all: true

debias:
  method: clime
  penalty: {constant: 0.01}   # λ = C √(log³(d² log NT) log NT / NT)
  symmetrize: true
  standardize: false
  rescale: false

inference:
  cluster: none
  small_sample: false         # the plain sandwich, and normal quantiles
