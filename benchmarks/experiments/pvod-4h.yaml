# Five plants of the PVOD data set (Yao et al. 2021, doi:10.11922/sciencedb.01094).
name: pvod-4h

plants:
  - {table: pvod-plants.csv, path: "${PVRAY_DATA}/pvod/{id}.csv", azimuth: 180, timezone: Asia/Shanghai}

source:
  time: date_time
  timezone: UTC
  interval_label: instant
  power: {column: power, unit: MW}
  observed: {ghi: lmd_totalirrad, dhi: lmd_diffuseirrad, temp_air: lmd_temperature, wind_speed: lmd_windspeed}
  forecast:
    ghi: nwp_globalirrad
    direct_irradiance: nwp_directirrad
    temp_air: nwp_temperature
    relative_humidity: nwp_humidity
    wind_speed: nwp_windspeed
    wind_direction: nwp_winddirection
    pressure: nwp_pressure

task:
  every: 1h
  horizon: 4h
  test_from: 2019-04-14T16:00:00Z
