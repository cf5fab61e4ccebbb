# promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: a healthy deployment is quiet
    interval: 1m
    input_series:
      - {series: 'up{job="keytrail", instance="a"}', values: 1x60}
      - {series: 'up{job="keytrail-auditor", instance="z"}', values: 1x60}
      - {series: 'keytrail_ready{instance="a"}', values: 1x60}
      - {series: 'keytrail_journal_writable{instance="a"}', values: 1x60}
      - {series: 'keytrail_journal_free_bytes{instance="a"}', values: 20000000000-1000x60}
      - {series: 'keytrail_decisions_total{instance="a", outcome="allowed"}', values: 0+1000x60}
      - {series: 'keytrail_decisions_total{instance="a", outcome="failed"}', values: 0+1x60}
      - {series: 'keytrail_decision_seconds_bucket{instance="a", le="0.1"}', values: 0+1000x60}
      - {series: 'keytrail_decision_seconds_bucket{instance="a", le="+Inf"}', values: 0+1001x60}
      - {series: 'keytrail_keyring_generation{instance="a"}', values: 4x30 5x30}
      - {series: 'keytrail_keyring_generation{instance="b"}', values: 4x32 5x28}
      - {series: 'keytrail_key_set_fetches_total{instance="a", issuer="i", result="ok"}', values: 1+1x60}
      - {series: 'keytrail_key_set_fetches_total{instance="a", issuer="i", result="error"}', values: 1+1x60}
      - {series: 'keytrail_relay_lag_events{instance="a"}', values: 5x20 9 3 8 20 2 7 4 9 3 8 20 2 7 4 6x25}
      - {series: 'keytrail_auditor_leads{instance="y"}', values: 0x60}
      - {series: 'keytrail_auditor_leads{instance="z"}', values: 1x60}
      - {series: 'keytrail_auditor_lag_seconds{instance="y"}', values: 1x60}
      - {series: 'keytrail_auditor_lag_seconds{instance="z"}', values: 1x60}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 1h, exp_samples: []}

  - name: silence is an alarm
    interval: 1m
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="KeytrailNoNodeReady"}', value: 1}
          - {labels: '{alertname="KeytrailAuditorDown"}', value: 1}

  - name: every rule can fire
    interval: 1m
    input_series:
      - {series: 'up{job="keytrail", instance="b"}', values: 0x70}
      - {series: 'keytrail_ready{instance="a"}', values: 0x70}
      - {series: 'keytrail_journal_writable{instance="a"}', values: 0x70}
      - {series: 'keytrail_journal_free_bytes{instance="a"}', values: 20000000000-10000000x70}
      - {series: 'keytrail_decisions_total{instance="a", outcome="allowed"}', values: 0+100x70}
      - {series: 'keytrail_decisions_total{instance="a", outcome="failed"}', values: 0+5x70}
      - {series: 'keytrail_decision_seconds_bucket{instance="a", le="0.2"}', values: 0+90x70}
      - {series: 'keytrail_decision_seconds_bucket{instance="a", le="0.5"}', values: 0+105x70}
      - {series: 'keytrail_decision_seconds_bucket{instance="a", le="+Inf"}', values: 0+105x70}
      - {series: 'keytrail_keyring_generation{instance="a"}', values: 4x70}
      - {series: 'keytrail_keyring_generation{instance="c"}', values: 5x70}
      - {series: 'keytrail_key_set_age_seconds{instance="a", issuer="i"}', values: 0+60x70}
      - {series: 'keytrail_key_set_fetches_total{instance="a", issuer="j", result="error"}', values: 1+2x70}
      - {series: 'keytrail_reloads_total{instance="a", file="policy", result="error"}', values: _x60 1x10}
      - {series: 'keytrail_certificate_expiry_timestamp_seconds{instance="a", setting="tls", position="1"}', values: 86400x70}
      - {series: 'keytrail_relay_lag_events{instance="a"}', values: 0+1x70}
      - {series: 'keytrail_controls_age_seconds{instance="a"}', values: 0+60x70}
      - {series: 'keytrail_key_age_seconds{instance="a", purpose="wrapping"}', values: 40000000x70}
      - {series: 'keytrail_auditor_store_up{instance="z"}', values: 0x70}
      - {series: 'keytrail_auditor_lag_seconds{instance="z"}', values: 0+60x70}
      - {series: 'keytrail_auditor_leads{instance="z"}', values: 0x70}
      - {series: 'keytrail_auditor_leads{instance="y"}', values: 0x70}
      - {series: 'keytrail_auditor_task_failing{instance="z", task="consume"}', values: 1x70}
      - {series: 'keytrail_auditor_node_confirmed{instance="z", node="a"}', values: 0x70}
      - {series: 'keytrail_auditor_witness_up{instance="z", witness="w"}', values: 0x70}
      - {series: 'keytrail_auditor_sink_failing{instance="z", sink="siem"}', values: 1x70}
      - {series: 'keytrail_auditor_open_findings{instance="z", severity="critical"}', values: 1x70}
    promql_expr_test:
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 70m
        exp_samples: [{labels: "{}", value: 25}]
