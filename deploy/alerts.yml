# Prometheus alerting rules. Every process reports the same installation-wide gauges, hence max().
groups:
  - name: repoyard
    rules:
      - alert: RepoyardJobsStranded
        expr: max(repoyard_queue_depth) > 0 and max(repoyard_live_workers) == 0
        for: 2m
        annotations:
          summary: Jobs wait and no worker is alive. Start one.
      - alert: RepoyardWorkersSick
        expr: max(repoyard_sick_workers) > 0
        for: 2m
        annotations:
          summary: A worker lacks its root, git or hg. The console's Operations page says which.
      - alert: RepoyardQueueSlow
        expr: max(repoyard_oldest_waiting_job_seconds) > 900
        for: 5m
        annotations:
          summary: A job has waited for 15 minutes. Run repoyard doctor, or add workers.
      - alert: RepoyardMirrorsFailing
        expr: max(repoyard_failing_mirrors) > 0
        for: 6h
        annotations:
          summary: Mirrors keep failing. The console's Operations page says why.
      - alert: RepoyardServerErrors
        expr: sum(rate(repoyard_api_calls_total{outcome=~"unavailable|storage_failed|internal"}[5m])) > 0
        for: 10m
        annotations:
          summary: Calls fail on the server's side. Run repoyard doctor.
