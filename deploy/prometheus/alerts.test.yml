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
