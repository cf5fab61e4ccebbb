groups:
  - name: keytrail
    rules:
      - alert: KeytrailNoNodeReady
        expr: (sum(keytrail_ready) or vector(0)) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No node is ready, so nobody can open a document."
          description: "Ask each node for /readyz, and run keytrail doctor."
      - alert: KeytrailNodeDown
        expr: up{job="keytrail"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          description: "Read its log, and run keytrail doctor there."
      - alert: KeytrailNodeNotReady
        expr: keytrail_ready == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready."
          description: "/readyz gives the reason."
      - alert: KeytrailJournalNotWritable
        expr: keytrail_journal_writable == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot record, so it releases no key."
          description: "Make room on its disk, or replace the disk."
      - alert: KeytrailJournalDiskLow
        expr: >-
          keytrail_journal_free_bytes < 2^30 or predict_linear(keytrail_journal_free_bytes[6h], 2 * 86400) < 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has under 1 GiB for its journal, or will run out within two days."
          description: "Grow the disk, or set retention under [journal]."
      - alert: KeytrailRequestsFailing
        expr: >-
          sum by (instance) (rate(keytrail_decisions_total{outcome="failed"}[5m]))
          / sum by (instance) (rate(keytrail_decisions_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 1% of requests to {{ $labels.instance }} fail."
          description: "The cause label and the log say why."
      - alert: KeytrailRequestsSlow
        expr: >-
          histogram_quantile(0.99, sum by (instance, le) (rate(keytrail_decision_seconds_bucket[5m]))) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} misses Google's target of 99% within 200 ms."
          description: "Look at the time of a journal sync first."
      - alert: KeytrailKeyringsDiffer
        expr: >-
          max(keytrail_keyring_generation) != min(keytrail_keyring_generation)
          or count(count by (fingerprint) (keytrail_keyring_info)) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The nodes hold different keyrings, so one may not open what another wraps."
          description: "Copy the newest keyring to every node."
      - alert: KeytrailKeySetStale
        expr: keytrail_key_set_age_seconds > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not fetched the keys of {{ $labels.issuer }} for an hour."
          description: "Run keytrail doctor. The copy serves until max_age, 24 hours by default."
      - alert: KeytrailKeySetNeverFetched
        expr: >-
          sum by (instance, issuer) (rate(keytrail_key_set_fetches_total{result="error"}[5m])) > 0
          unless on (instance, issuer) keytrail_key_set_fetches_total{result="ok"}
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no keys of {{ $labels.issuer }}, and refuses its tokens."
          description: "Run keytrail doctor."
      # A series appears with its first error, which increase() alone would miss.
      - alert: KeytrailReloadRefused
        expr: >-
          increase(keytrail_reloads_total{result="error"}[1h]) > 0
          or (keytrail_reloads_total{result="error"} unless keytrail_reloads_total{result="error"} offset 1h)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} did not take a changed {{ $labels.file }}."
          description: "Mend the file now, as the next start would fail on it."
      - alert: KeytrailCertificateExpiring
        expr: >-
          keytrail_certificate_expiry_timestamp_seconds{setting="tls", position="1"} - time() < 14 * 86400
          or keytrail_auditor_certificate_expiry_timestamp_seconds{setting="auditor.tls", position="1"} - time() < 14 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 14 days."
          description: "Replace its files. With certificates that live only days, lower this threshold."
      # A long backlog, or one that only ever grows.
      - alert: KeytrailRelayBehind
        expr: >-
          min_over_time(keytrail_relay_lag_events[10m]) > 10000
          or (keytrail_relay_lag_events > 0 and resets(keytrail_relay_lag_events[10m]) == 0
          and changes(keytrail_relay_lag_events[10m]) > 2)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Events of {{ $labels.instance }} are not reaching Kafka."
          description: "Run keytrail doctor, and keep the disk of that node: it has the only copy."
      - alert: KeytrailControlsStale
        expr: keytrail_controls_age_seconds > 120
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} may not know of recent blocks."
          description: "Restore Kafka. Until then, give each order to every node."
      - alert: KeytrailWrappingKeyOld
        expr: max(keytrail_key_age_seconds{purpose="wrapping"}) > 365 * 86400
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "The wrapping key is over a year old."
          description: "Run keytrail keys rotate, and back up the keyring."
  - name: keytrail-auditor
    rules:
      - alert: KeytrailAuditorDown
        expr: (max(up{job="keytrail-auditor"}) or vector(0)) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No auditor answers, so nothing is being detected."
          description: "Read its log, and run keytrail doctor there."
      - alert: KeytrailAuditorStoreDown
        expr: keytrail_auditor_store_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read its store."
          description: "Check the database."
      - alert: KeytrailAuditorBehind
        expr: keytrail_auditor_lag_seconds > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not reached the end of the trail for five minutes."
          description: "Check Kafka and the database."
      # There is no lag to measure until the end has been reached once.
      - alert: KeytrailAuditorNeverCaughtUp
        expr: keytrail_auditor_leads unless keytrail_auditor_lag_seconds
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has never reached the end of the trail."
          description: "Run keytrail doctor there: the topic or an ACL may be missing."
      - alert: KeytrailAuditorHasNoLeader
        expr: max(keytrail_auditor_leads) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No auditor detects and delivers."
          description: "Check the database."
      - alert: KeytrailAuditorTaskFailing
        expr: keytrail_auditor_task_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The task {{ $labels.task }} of {{ $labels.instance }} is failing."
          description: "Its log has the cause."
      - alert: KeytrailNodeNotConfirmed
        expr: keytrail_auditor_node_confirmed == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The auditor cannot confirm that it has the whole log of {{ $labels.node }}."
          description: "The console's overview says whether the node is silent or its events are missing."
      - alert: KeytrailWitnessFailing
        expr: keytrail_auditor_witness_up == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.witness }} is not cosigning the trail."
          description: "Run keytrail auditor witness status."
      - alert: KeytrailDeliveryFailing
        expr: keytrail_auditor_sink_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sink }} takes no deliveries."
          description: "They are kept until it does. The log of the auditor has the cause."
      - alert: KeytrailCriticalFindingOpen
        expr: max(keytrail_auditor_open_findings{severity="critical"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "A critical finding awaits triage."
          description: "Open the console, or run keytrail auditor findings."
