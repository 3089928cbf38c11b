# promtool test rules alerts.test.yml
rule_files:
  - alerts.yml
tests:
  - interval: 1m
    input_series:
      - series: wideband_leader{job="shop", instance="a"}
        values: 1x4 0x5
      - series: wideband_leader{job="shop", instance="b"}
        values: 0x10
    alert_rule_test:
      - eval_time: 4m
        alertname: WidebandNoLeader
      - eval_time: 8m
        alertname: WidebandNoLeader
        exp_alerts:
          - exp_labels: { job: shop, severity: critical }
            exp_annotations: { summary: No one replica closes the reward windows. }
