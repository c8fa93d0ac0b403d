# One plant in Korea (POSTECH OIBC Challenge and H Energy), with five other forecasters' power forecasts.
# Round 1 is the bidding round at 10:00 on the day before. The position is inferred.
name: oibc

plants:
  - {id: oibc, path: "${PVRAY_DATA}/oibc/gens.csv", capacity_kw: 99, latitude: 34.7, longitude: 126.5, timezone: Asia/Seoul}

source:
  time: time
  interval_label: ending
  power: {column: amount, unit: kWh}
  weather:
    - path: ${PVRAY_DATA}/oibc/weather_forecast.csv
      time: time
      where: {round: 1}
      forecast:
        cloud_cover: cloud
        temp_air: temp
        relative_humidity: humidity
        pressure: ground_press
        wind_speed: wind_speed
        wind_direction: wind_dir
        rain: rain
        visibility: vis
        uv_index: uv_idx
    - path: ${PVRAY_DATA}/oibc/pred.csv
      time: time
      interval_label: ending
      where: {round: 1}
      power_forecasts: {model1: model1, model2: model2, model3: model3, model4: model4, model5: model5}

task:
  issue_at: "10:00"
  covers: next_day
  test_from: 2023-04-15T15:00:00Z
