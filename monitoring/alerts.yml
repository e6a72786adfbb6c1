groups:
  - name: kais
    rules:
      - alert: KaisMissesDeadlines
        expr: |
          sum by (service) (rate(kais_requests_total{outcome!="on_time"}[5m]))
            / sum by (service) (rate(kais_requests_total[5m])) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service }} misses {{ $value | humanizePercentage }} of its deadlines"
          description: The dashboard gives the causes.

      - alert: KaisRequestsFail
        expr: |
          sum by (service) (rate(kais_requests_total{outcome="failed"}[5m]))
            / sum by (service) (rate(kais_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests for {{ $labels.service }} end in an error"

      - alert: KaisNodeSilent
        expr: kais_node_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} does not report, and gets no requests"

      - alert: KaisOrchestratorMissing
        expr: absent(kais_node_up)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No orchestrator is scraped
          description: Requests are still served, but replicas are neither moved nor replaced.

      - alert: KaisReplicasKeepFailing
        expr: sum by (service) (increase(kais_replica_failures_total[15m])) > 3
        labels: {severity: warning}
        annotations:
          summary: "Replicas of {{ $labels.service }} keep dying, or never become ready"
          description: "`kais status` gives the error."

      - alert: KaisPolicyFails
        expr: sum by (part) (rate(kais_policy_fallbacks_total[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Your own --{{ $labels.part }} fails, and the heuristic decides in its place"
          description: The log gives the error and its line.

      - alert: KaisCertificateExpires
        expr: min by (host) (kais_certificate_expiry_timestamp_seconds) - time() < 14 * 24 * 3600
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.host }} ends in {{ $value | humanizeDuration }}"
          description: "Renew it with `kais certs`, or no new connection to or from it can be made."
