# A roof in Trondheim (ANEO), with Meteomatics forecasts that carry their issue time and cover the last half year.
# Power is hourly and has no stated unit; kW is assumed, which no score depends on.
name: trondheim

plants:
  - id: roof_a
    path: ${PVRAY_DATA}/trondheim/A_train_targets.parquet
    latitude: 63.4
    longitude: 10.4
    timezone: Europe/Oslo

source:
  timezone: UTC
  interval_label: beginning
  power: {column: pv_measurement, unit: kW}
  weather:
    path: ${PVRAY_DATA}/trondheim/A_X_train_estimated.parquet
    time: date_forecast
    issued_at: date_calc
    forecast:
      direct_irradiance: direct_rad:W
      dhi: diffuse_rad:W
      temp_air: {column: "t_1000hPa:K", unit: K}
      cloud_cover: effective_cloud_cover:p
      relative_humidity: relative_humidity_1000hPa:p
      wind_speed: wind_speed_10m:ms
      snow_depth: snow_depth:cm

task:
  issue_at: "10:00"
  covers: next_day
  test_from: 2023-03-20
