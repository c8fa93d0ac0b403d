# serve deploy serve/config.yaml --address http://127.0.0.1:8265
#
# Every node needs pvray installed. docs/serving.md explains each choice.
proxy_location: HeadOnly
http_options:
  # For other machines, write 0.0.0.0 and set PVRAY_API_KEY on the head before `ray start`.
  # Without a key, only loopback is answered. A key written here would show in the dashboard.
  host: 127.0.0.1
  port: 8000

applications:
  - name: pvray
    import_path: pvray.serving.deployment:build
    route_prefix: /
    args:
      runs: [/srv/pvray/runs/day]  # as the head sees them; s3://bucket/runs/day works too
      state: /srv/pvray/state      # with SQLite on the head's own disk; with `store` where every node can read it
      # store: postgresql://pvray@db:5432/pvray  # spreads the replicas over the nodes; set PGPASSWORD on each
      # live: true
      # outbox: s3://bucket/forecasts
      # retrain: 7d
      # retain: 90d
      replicas: 2
      memory_mb: 1024
      member_timeout: 10
      gpu_members: {}              # like {tft: 0.25}: the deployment member-tft, with a quarter of a GPU per replica
    # deployments:
    #   - name: member-tft
    #     autoscaling_config: {min_replicas: 1, max_replicas: 8, target_ongoing_requests: 1}
