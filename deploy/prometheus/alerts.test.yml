# For `promtool test rules`: each alert is silent, and then fires. A sample is a minute.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="ncsd-server", instance="a"}'
        values: 1x9 0x60
    alert_rule_test:
      - {alertname: NcsdServerDown, eval_time: 11m}
      - alertname: NcsdServerDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, job: ncsd-server, instance: a}
            exp_annotations:
              summary: "The server a cannot be scraped."

  - interval: 1m
    input_series:
      - series: 'ncsd_server_leader{job="ncsd-server", instance="a"}'
        values: 1x9 0x60
      - series: 'ncsd_server_leader{job="ncsd-server", instance="b"}'
        values: 0x9 1x9 0x50
    alert_rule_test:
      - {alertname: NcsdNoLeader, eval_time: 24m}
      - alertname: NcsdNoLeader
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No server leads, so landmarks are not solved and dead hosts stay listed."

  - interval: 1m
    input_series:
      - series: 'ncsd_server_store_up{job="ncsd-server", instance="a"}'
        values: 1x9 0x60
    alert_rule_test:
      - {alertname: NcsdStoreFailing, eval_time: 11m}
      - alertname: NcsdStoreFailing
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: ncsd-server, instance: a}
            exp_annotations:
              summary: "a cannot use its disk or Redis; `ncsd status` says why."

  - interval: 1m
    input_series:
      - series: 'ncsd_fleet_hosts{job="ncsd-server", instance="a", state="positioned"}'
        values: 100x39 80x19 40x20
    alert_rule_test:
      - {alertname: NcsdFleetShrank, eval_time: 63m}
      - alertname: NcsdFleetShrank
        eval_time: 66m
        exp_alerts:
          - exp_labels: {severity: warning, job: ncsd-server, state: positioned}
            exp_annotations:
              summary: "Only 40 hosts are positioned, under 70% of the last hour's mean."

  - interval: 1m
    input_series:
      - series: 'ncsd_fleet_hosts{job="ncsd-server", instance="a", state="waiting"}'
        values: 0x9 3x60
    alert_rule_test:
      - {alertname: NcsdHostsNotPositioned, eval_time: 24m}
      - alertname: NcsdHostsNotPositioned
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, job: ncsd-server, state: waiting}
            exp_annotations:
              summary: "3 hosts are registered but have no position."

  - interval: 1m
    input_series:
      - series: 'ncsd_fleet_sick_hosts{job="ncsd-server", instance="a"}'
        values: 0x9 2x60
      - series: 'ncsd_fleet_sick_hosts{job="ncsd-server", instance="b"}'
        values: 0x9 2x60
    alert_rule_test:
      - {alertname: NcsdHostsSick, eval_time: 19m}
      - alertname: NcsdHostsSick
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: ncsd-server}
            exp_annotations:
              summary: "2 hosts report a problem; `ncsd status` explains it."

  - interval: 1m
    input_series:
      - series: 'ncsd_fleet_audit_median_error_ratio{job="ncsd-server", instance="a"}'
        values: 0.1x9 0.4x60
    alert_rule_test:
      - {alertname: NcsdPredictionsPoor, eval_time: 39m}
      - alertname: NcsdPredictionsPoor
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, job: ncsd-server}
            exp_annotations:
              summary: "The median prediction is off by 40%."

  - interval: 1m
    input_series:
      - series: 'ncsd_fleet_audit_coverage_ratio{job="ncsd-server", instance="a"}'
        values: 0.9x9 0.5x60
    alert_rule_test:
      - {alertname: NcsdIntervalsTooNarrow, eval_time: 39m}
      - alertname: NcsdIntervalsTooNarrow
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, job: ncsd-server}
            exp_annotations:
              summary: "Only 50% of RTTs fall in their 90% intervals."

  - interval: 1m
    input_series:
      - series: 'up{job="ncsd-node", instance="n"}'
        values: 1x9 0x60
    alert_rule_test:
      - {alertname: NcsdNodeDown, eval_time: 14m}
      - alertname: NcsdNodeDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: ncsd-node, instance: n}
            exp_annotations:
              summary: "The node n cannot be scraped."

  - interval: 1m
    input_series:
      - series: 'ncsd_node_registered{job="ncsd-node", instance="n"}'
        values: 0x60
      - series: 'ncsd_server_leader{job="ncsd-server", instance="a"}'
        values: 0x9 1x60
    alert_rule_test:
      - {alertname: NcsdNodeNotRegistered, eval_time: 14m}
      - alertname: NcsdNodeNotRegistered
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: ncsd-node, instance: n}
            exp_annotations:
              summary: "n cannot register, though a server is up."

  - interval: 1m
    input_series:
      - series: 'ncsd_node_probe_loss_ratio{job="ncsd-node", instance="n"}'
        values: 0.05x9 0.5x60
    alert_rule_test:
      - {alertname: NcsdProbeLoss, eval_time: 19m}
      - alertname: NcsdProbeLoss
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: ncsd-node, instance: n}
            exp_annotations:
              summary: "n loses 50% of its probes."

  - interval: 1m
    input_series:
      - series: 'ncsd_event_loop_lag_seconds{job="ncsd-node", instance="n"}'
        values: 0.01x9 2x60
    alert_rule_test:
      - {alertname: NcsdEventLoopLag, eval_time: 19m}
      - alertname: NcsdEventLoopLag
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: ncsd-node, instance: n}
            exp_annotations:
              summary: "n stalls for 2s; give it more CPU."

  # A cut of a minute passes. Two servers that see a longer one raise one alert, until it heals.
  - interval: 1m
    input_series:
      - series: 'ncsd_fleet_cuts{job="ncsd-server", instance="a"}'
        values: 0x3 1 0x4 1x9 0x9
      - series: 'ncsd_fleet_cuts{job="ncsd-server", instance="b"}'
        values: 0x10 1x8 0x9
    alert_rule_test:
      - {alertname: NcsdNetworkCut, eval_time: 4m}
      - {alertname: NcsdNetworkCut, eval_time: 6m}
      - {alertname: NcsdNetworkCut, eval_time: 11m}
      - alertname: NcsdNetworkCut
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: ncsd-server}
            exp_annotations:
              summary: "Some hosts cannot reach each other; `ncsd status` names both sides."
      - {alertname: NcsdNetworkCut, eval_time: 21m}

  # Loss for four minutes passes.
  - interval: 1m
    input_series:
      - series: 'ncsd_fleet_lossy_links{job="ncsd-server", instance="a"}'
        values: 0 1x3 0x4 2x9 0x9
      - series: 'ncsd_fleet_lossy_links{job="ncsd-server", instance="b"}'
        values: 0x9 2x9 0x9
    alert_rule_test:
      - {alertname: NcsdLinkLossy, eval_time: 4m}
      - {alertname: NcsdLinkLossy, eval_time: 14m}
      - alertname: NcsdLinkLossy
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: ncsd-server}
            exp_annotations:
              summary: "Probes are being lost between some hosts; `ncsd status` says where, and how many."
      - {alertname: NcsdLinkLossy, eval_time: 21m}

  # A host that is back within four minutes passes.
  - interval: 1m
    input_series:
      - series: 'ncsd_fleet_silent_hosts{job="ncsd-server", instance="a"}'
        values: 0 1x3 0x4 3x9 0x9
      - series: 'ncsd_fleet_silent_hosts{job="ncsd-server", instance="b"}'
        values: 0 1x3 0x4 3x9 0x9
    alert_rule_test:
      - {alertname: NcsdHostSilent, eval_time: 4m}
      - {alertname: NcsdHostSilent, eval_time: 14m}
      - alertname: NcsdHostSilent
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: ncsd-server}
            exp_annotations:
              summary: "3 hosts went silent and are not back; `ncsd status` names them."
      - {alertname: NcsdHostSilent, eval_time: 21m}

  # Events of other kinds pass.
  - interval: 1m
    input_series:
      - series: 'ncsd_fleet_recent_events{job="ncsd-server", instance="a", kind="rtt-shifted"}'
        values: 0x9 1x9 0x9
      - series: 'ncsd_fleet_recent_events{job="ncsd-server", instance="b", kind="rtt-shifted"}'
        values: 0x9 1x9 0x9
      - series: 'ncsd_fleet_recent_events{job="ncsd-server", instance="a", kind="host-joined"}'
        values: 4x29
    alert_rule_test:
      - {alertname: NcsdRttShifted, eval_time: 9m}
      - alertname: NcsdRttShifted
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: info, job: ncsd-server}
            exp_annotations:
              summary: "The RTT between some hosts has shifted; `ncsd events` says from what to what."
      - {alertname: NcsdRttShifted, eval_time: 21m}
