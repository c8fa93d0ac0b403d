# Four plants of Korea East-West Power, a column each, with weather from the nearest KMA stations and no irradiance.
name: korea

plants:
  - &dangjin
    id: dangjin
    path: ${PVRAY_DATA}/korea/energy.csv
    capacity_kw: 1000
    latitude: 37.0507527
    longitude: 126.5102993
    tilt: 30
    timezone: Asia/Seoul
    source:
      weather:
        path: ${PVRAY_DATA}/korea/dangjin_obs_data.csv
        observed: &station
          temp_air: 기온
          wind_speed: 풍속
          relative_humidity: 습도
          cloud_cover: {column: 전운량, unit: tenths}
  - {<<: *dangjin, id: dangjin_floating}
  - {<<: *dangjin, id: dangjin_warehouse, capacity_kw: 700}
  - id: ulsan
    path: ${PVRAY_DATA}/korea/energy.csv
    capacity_kw: 500
    latitude: 35.4776509
    longitude: 129.380778
    tilt: 20
    timezone: Asia/Seoul
    source:
      weather: {path: "${PVRAY_DATA}/korea/ulsan_obs_data.csv", observed: *station}

source:
  interval_label: ending
  power: {column: "{id}", unit: kWh, counter: false}

task:
  issue_at: "10:00"
  covers: next_day
