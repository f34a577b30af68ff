# Prometheus rules for an auditor scraped as job "holdfast" and nodes as job "holdfast-node".
groups:
  - name: holdfast
    rules:
      - alert: HoldfastAuditorDown
        expr: absent(up{job="holdfast"} == 1) or time() - max(holdfast_auditor_seen_timestamp_seconds) > 120
        for: 5m
        labels: {severity: critical}
        annotations: {summary: Nobody is auditing the backups.}
      - alert: HoldfastArchiveLost
        expr: holdfast_archive_state{state="lost"} == 1
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.archive }} could not be recovered in any way."}
      - alert: HoldfastArchivesAtRisk
        expr: holdfast_archives{state="at-risk"} - holdfast_archives_awaiting_a_disk > 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "{{ $value }} archives cannot be rebuilt from healthy replicas."}
      - alert: HoldfastArchivesDegraded
        expr: holdfast_archives{state="degraded"} - holdfast_archives_awaiting_a_disk > 0
        for: 6h
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} archives lack healthy replicas."}
      - alert: HoldfastNodeFailed
        expr: holdfast_node_state{state=~"failed|suspect"} == 1
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} has failed challenges."}
      - alert: HoldfastNodeUnreachable
        expr: holdfast_node_state{state="unreachable"} == 1 unless ignoring(state) holdfast_node_away == 1
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} cannot be audited."}
      - alert: HoldfastStoreUnavailable
        expr: holdfast_store_available == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The storage of {{ $labels.instance }} does not answer."}
      - alert: HoldfastTargetDown
        expr: up{job=~"holdfast|holdfast-node"} == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} of {{ $labels.job }} cannot be scraped."}
      - alert: HoldfastArchiveStale
        expr: holdfast_archive_stale == 1
        labels: {severity: warning}
        annotations: {summary: "The backups of {{ $labels.archive }} have stopped."}
