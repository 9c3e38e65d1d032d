# Example alert rules for Prometheus. Scrape all nodes of a site as one job, whose name starts with "shardvol".
# Every node has the figures of its whole site, so those rules drop the instance and fire once for the site.
groups:
  - name: shardvol
    rules:
      - alert: ShardvolDataInDanger
        expr: max without (instance) (shardvol_verdict) == 2
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Data of {{ $labels.job }} is out of reach or at risk. Run `shardvol status` there."

      - alert: ShardvolNeedsAttention
        expr: max without (instance) (shardvol_verdict) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has had a warning for an hour. Run `shardvol status` there."

      - alert: ShardvolSiteSilent
        expr: max without (instance) (up{job=~"shardvol.*"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No node of {{ $labels.job }} can be scraped."

      - alert: ShardvolNodeSilent
        expr: up{job=~"shardvol.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped. Check that the node runs, and its --http."

      - alert: ShardvolNoLeader
        expr: max without (instance) (shardvol_catalog_available) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The catalog of {{ $labels.job }} has no leader, so no volume can be used."

      - alert: ShardvolBrickOffline
        expr: shardvol_brick_online == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Brick {{ $labels.brick }} of {{ $labels.volume }} is offline. Check its disk."

      - alert: ShardvolBrickFillingUp
        expr: shardvol_brick_free_bytes / shardvol_brick_size_bytes < 0.15
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Brick {{ $labels.brick }} has {{ $value | humanizePercentage }} free."

      - alert: ShardvolVolumeFullSoon
        expr: min without (instance) (predict_linear(shardvol_volume_free_bytes[6h], 24 * 3600)) < 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "At this rate, {{ $labels.volume }} is full within a day."

      - alert: ShardvolHealBacklog
        expr: max without (instance) (shardvol_volume_heal_backlog) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has {{ $value }} replicas to heal."

      - alert: ShardvolShardsWithoutCopy
        expr: max without (instance) (shardvol_volume_shards_without_copy) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} shards of {{ $labels.volume }} have no up-to-date copy online."

      - alert: ShardvolScrubErrors
        expr: shardvol_brick_scrub_errors > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} shards on {{ $labels.brick }} are damaged, and no replica could repair them."

      - alert: ShardvolSessionNotWorking
        expr: max without (instance) (shardvol_session_working) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The session between {{ $labels.volume }} and {{ $labels.remote }} is faulty, paused or stopped."

      # Set this to the writes that you can afford to lose, and above the session's sync_interval.
      - alert: ShardvolSessionBehind
        expr: max without (instance) (shardvol_session_lag_seconds{role="primary"}) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.remote }} is {{ $value | humanizeDuration }} behind {{ $labels.volume }}."

      - alert: ShardvolSlowSyncs
        expr: histogram_quantile(0.99, rate(shardvol_call_duration_seconds_bucket{call="Commit"}[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One in a hundred syncs on {{ $labels.instance }} takes over a second. Check its disks."
