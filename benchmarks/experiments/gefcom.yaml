# GEFCom2014's solar track (Hong et al. 2016): three plants in Australia, 99 quantiles from weather alone.
# Power is per unit, and the plants' positions were never published.
name: gefcom

plants:
  - {id: zone1, path: "${PVRAY_DATA}/gefcom2014/solar.parquet", capacity_kw: 1, source: {where: {ZONEID: 1}}}
  - {id: zone2, path: "${PVRAY_DATA}/gefcom2014/solar.parquet", capacity_kw: 1, source: {where: {ZONEID: 2}}}
  - {id: zone3, path: "${PVRAY_DATA}/gefcom2014/solar.parquet", capacity_kw: 1, source: {where: {ZONEID: 3}}}

source:
  time: TIMESTAMP
  timezone: UTC
  interval_label: ending
  power: {column: POWER, unit: kW}
  forecast:
    ghi: &ghi {column: VAR169, unit: J/m2, accumulated: true, restarts_at: "01:00"}
    thermal_radiation: {column: VAR175, unit: J/m2, accumulated: true, restarts_at: "01:00"}
    top_net_radiation: {column: VAR178, unit: J/m2, accumulated: true, restarts_at: "01:00"}
    precipitation: {column: VAR228, accumulated: true, restarts_at: "01:00"}
    cloud_cover: &cloud {column: VAR164, unit: fraction}
    cloud_liquid_water: VAR78
    cloud_ice_water: VAR79
    pressure: {column: VAR134, unit: Pa}
    relative_humidity: VAR157
    temp_air: {column: VAR167, unit: K}
    wind_u: VAR165
    wind_v: VAR166
  weather: # the plants are neighbours, so each also sees the forecasts for all three
    - {where: {ZONEID: 1}, forecast: {ghi_zone1: *ghi, cloud_cover_zone1: *cloud}}
    - {where: {ZONEID: 2}, forecast: {ghi_zone2: *ghi, cloud_cover_zone2: *cloud}}
    - {where: {ZONEID: 3}, forecast: {ghi_zone3: *ghi, cloud_cover_zone3: *cloud}}

task:
  every: 1d
  horizon: 1d
  recent_power: false
  test_from: 2013-07-01T00:00:00Z
  test_until: 2014-06-01T00:00:00Z
  refit: monthly
  quantiles: [0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.07, 0.08, 0.09, 0.1, 0.11, 0.12, 0.13, 0.14, 0.15, 0.16, 0.17,
    0.18, 0.19, 0.2, 0.21, 0.22, 0.23, 0.24, 0.25, 0.26, 0.27, 0.28, 0.29, 0.3, 0.31, 0.32, 0.33, 0.34, 0.35, 0.36,
    0.37, 0.38, 0.39, 0.4, 0.41, 0.42, 0.43, 0.44, 0.45, 0.46, 0.47, 0.48, 0.49, 0.5, 0.51, 0.52, 0.53, 0.54, 0.55,
    0.56, 0.57, 0.58, 0.59, 0.6, 0.61, 0.62, 0.63, 0.64, 0.65, 0.66, 0.67, 0.68, 0.69, 0.7, 0.71, 0.72, 0.73, 0.74,
    0.75, 0.76, 0.77, 0.78, 0.79, 0.8, 0.81, 0.82, 0.83, 0.84, 0.85, 0.86, 0.87, 0.88, 0.89, 0.9, 0.91, 0.92, 0.93,
    0.94, 0.95, 0.96, 0.97, 0.98, 0.99]

search:
  families: [lightgbm, extra-trees, mlp]
  trials: 3 # the defaults of each, but for these settings, which were chosen on the months before the test
  settings:
    lightgbm: {half_life_days: null, rounds: 600, learning_rate: 0.02, leaf_rows: 30, scope: both}
    extra-trees: {half_life_days: null, scope: plant}
    mlp: {half_life_days: null, epochs: 15, max_updates: 2000, dropout: 0.1}

router:
  minimise: pinball
