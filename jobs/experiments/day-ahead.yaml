# Day-ahead bids for two plants, with weather forecasts that carry their issue time. Put in your own paths and plants.
name: day-ahead

plants:
  - {id: north, path: "s3://my-bucket/meters/north/*.csv", capacity_kw: 5000, latitude: 52.4, longitude: 13.1, tilt: 25, azimuth: 180, timezone: Europe/Berlin}
  - {id: south, path: "s3://my-bucket/meters/south/*.csv", capacity_kw: 8200, latitude: 52.1, longitude: 13.4, tilt: 20, azimuth: 175, timezone: Europe/Berlin}

source:
  time: timestamp
  interval_label: beginning
  power: {column: ac_power, unit: kW}
  weather:
    - path: s3://my-bucket/weather/brandenburg.parquet
      time: valid_time
      issued_at: run_time
      forecast: {ghi: shortwave_radiation, temp_air: temperature_2m, relative_humidity: relative_humidity_2m}

task:
  issue_at: "10:00"
  covers: next_day

search:
  preset: best
  method: tpe
  budget: 1h
