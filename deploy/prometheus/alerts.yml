# Servers that share a store report the same fleet, so fleet rules aggregate over `instance`.
groups:
  - name: ncsd-server
    rules:
      - alert: NcsdServerDown
        expr: up{job="ncsd-server"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The server {{ $labels.instance }} cannot be scraped."

      - alert: NcsdNoLeader
        expr: absent(ncsd_server_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No server leads, so landmarks are not solved and dead hosts stay listed.

      - alert: NcsdStoreFailing
        expr: ncsd_server_store_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use its disk or Redis; `ncsd status` says why."

  - name: ncsd-fleet
    rules:
      - alert: NcsdFleetShrank
        expr: |
          max without (instance) (ncsd_fleet_hosts{state="positioned"})
            < 0.7 * max without (instance) (avg_over_time(ncsd_fleet_hosts{state="positioned"}[1h]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value }} hosts are positioned, under 70% of the last hour's mean."

      - alert: NcsdHostsNotPositioned
        expr: max without (instance) (ncsd_fleet_hosts{state="waiting"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} hosts are registered but have no position."

      - alert: NcsdHostsSick
        expr: max without (instance) (ncsd_fleet_sick_hosts) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} hosts report a problem; `ncsd status` explains it."

      - alert: NcsdPredictionsPoor
        expr: max without (instance) (ncsd_fleet_audit_median_error_ratio) > 0.25
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The median prediction is off by {{ $value | humanizePercentage }}."

      - alert: NcsdIntervalsTooNarrow
        expr: min without (instance) (ncsd_fleet_audit_coverage_ratio) < 0.7
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of RTTs fall in their 90% intervals."

  - name: ncsd-network
    rules:
      - alert: NcsdNetworkCut
        expr: max without (instance) (ncsd_fleet_cuts) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Some hosts cannot reach each other; `ncsd status` names both sides.

      - alert: NcsdLinkLossy
        expr: max without (instance) (ncsd_fleet_lossy_links) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Probes are being lost between some hosts; `ncsd status` says where, and how many.

      # The wait lets a host reboot.
      - alert: NcsdHostSilent
        expr: max without (instance) (ncsd_fleet_silent_hosts) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} hosts went silent and are not back; `ncsd status` names them."

      # The server has already confirmed the shift, and counts it for ten minutes.
      - alert: NcsdRttShifted
        expr: max without (instance, kind) (ncsd_fleet_recent_events{kind="rtt-shifted"}) > 0
        labels: {severity: info}
        annotations:
          summary: The RTT between some hosts has shifted; `ncsd events` says from what to what.

  - name: ncsd-node
    rules:
      - alert: NcsdNodeDown
        expr: up{job="ncsd-node"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The node {{ $labels.instance }} cannot be scraped."

      - alert: NcsdNodeNotRegistered
        expr: ncsd_node_registered == 0 and on () ncsd_server_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot register, though a server is up."

      - alert: NcsdProbeLoss
        expr: ncsd_node_probe_loss_ratio > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} loses {{ $value | humanizePercentage }} of its probes."

      - alert: NcsdEventLoopLag
        expr: ncsd_event_loop_lag_seconds > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} stalls for {{ $value | humanizeDuration }}; give it more CPU."
