# For `promtool test rules`.
rule_files: [../../monitoring/alerts.yml]
tests:
  - name: a cluster that is well raises nothing
    interval: 1m
    input_series:
      - {series: 'kais_requests_total{service="a", outcome="on_time"}', values: 0+95x20}
      - {series: 'kais_requests_total{service="a", outcome="late"}', values: 0+4x20}
      - {series: 'kais_requests_total{service="a", outcome="failed"}', values: 0+1x20}
      - {series: 'kais_node_up{node="n"}', values: 1x18 0 0}
      - {series: 'kais_replica_failures_total{service="a"}', values: 0x10 1x9}
      - {series: 'kais_policy_fallbacks_total{part="dispatch"}', values: 7x20}
      - {series: 'kais_certificate_expiry_timestamp_seconds{host="n"}', values: 1300000x20}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 20m, exp_samples: []}
  - name: each fault raises its alert
    interval: 1m
    input_series:
      - {series: 'kais_requests_total{service="a", outcome="on_time"}', values: 0+70x20}
      - {series: 'kais_requests_total{service="a", outcome="failed"}', values: 0+30x20}
      - {series: 'kais_node_up{node="n"}', values: 0x20}
      - {series: 'kais_replica_failures_total{service="a"}', values: 0+1x20}
      - {series: 'kais_policy_fallbacks_total{part="dispatch"}', values: 0+1x20}
      - {series: 'kais_certificate_expiry_timestamp_seconds{host="n"}', values: 1200000x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="KaisMissesDeadlines"}', value: 1}
          - {labels: '{alertname="KaisRequestsFail"}', value: 1}
          - {labels: '{alertname="KaisNodeSilent"}', value: 1}
          - {labels: '{alertname="KaisReplicasKeepFailing"}', value: 1}
          - {labels: '{alertname="KaisPolicyFails"}', value: 1}
          - {labels: '{alertname="KaisCertificateExpires"}', value: 1}
  - name: silence raises an alert
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{alertname="KaisOrchestratorMissing"}', value: 1}]
