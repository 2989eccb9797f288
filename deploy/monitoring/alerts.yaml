# Critical: sandboxes in use are dying or out of reach, or soon will be.
groups:
  - name: opensandbox-gateway
    rules:
      - alert: NoGatewayReady
        expr: absent(opensandbox_ingress_ready == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No gateway is ready, or none is scraped.
          description: Read /readyz on the admin port, and the log, which names a missing CRD or RBAC rule.

      - alert: GatewayRoutesStale
        expr: opensandbox_ingress_watch_staleness_seconds > 60
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has lost touch with its source of routes.'
          description: Known sandboxes are still served. New and resumed ones cannot be reached.

      - alert: GatewayCannotReportActivity
        expr: opensandbox_ingress_queue_connected == 0 or rate(opensandbox_ingress_intents_dropped_total[2m]) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot push intents to Redis.'
          description: Its traffic renews and wakes nothing. Check that Redis is up and has memory left.

      - alert: GatewayErrorRateHigh
        expr: |
          sum(rate(opensandbox_ingress_requests_total{status_class="5xx"}[5m]))
            / sum(rate(opensandbox_ingress_requests_total[5m])) > 0.1
          and sum(rate(opensandbox_ingress_requests_total[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: More than a tenth of the requests to sandboxes end in 5xx.
          description: The dashboard's refusals tell the gateway's own answers from those of sandboxes.

      - alert: GatewayWorkersRestarting
        expr: increase(opensandbox_ingress_worker_restarts_total[15m]) > 2
        labels: { severity: warning }
        annotations:
          summary: Workers of {{ $labels.instance }} keep ending.
          description: Each one takes its connections with it. Check the log and the memory limit.

      - alert: WakesTimingOut
        expr: sum(rate(opensandbox_ingress_wake_holds_total{outcome=~"timeout|full"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Requests keep giving up on suspended sandboxes.
          description: See in a sandbox's history whether its resume fails or is slower than --wake-timeout.

  - name: opensandbox-server
    rules:
      - alert: NoServerRunning
        expr: absent(opensandbox_server_sandboxes)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No server is running, or none is scraped.
          description: Nothing is renewed. A scrape needs the gateway token or the API key.

      - alert: ServerCannotReadIntents
        expr: opensandbox_server_queue_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot read intents from Redis.'
          description: Run opensandbox-server check with its config.

      - alert: IntentsPilingUp
        expr: max(opensandbox_server_queue_depth > 5000)
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Intents come faster than the servers take them.
          description: They are dropped at 300 s. Raise consumer_concurrency or write_qps, or add a server.

      - alert: RenewalsFailing
        expr: sum by (outcome) (rate(opensandbox_server_gate_outcomes_total{outcome=~"error|stale"}[2m])) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: Intents keep ending as {{ $labels.outcome }}.
          description: For error, the server's log has the cause. For stale, check the queue and the gateways' clocks.

      - alert: SandboxExpiredInUse
        expr: sum(increase(opensandbox_server_expired_in_use_total{opted_in="true"}[15m])) > 0
        labels: { severity: critical }
        annotations:
          summary: A sandbox that asked for renewal on access expired while in use.
          description: Its history says which renewals were skipped, and why.

      - alert: ApiErrorRateHigh
        expr: |
          sum(rate(opensandbox_server_requests_total{kind="api", status="5xx"}[5m]))
            / sum(rate(opensandbox_server_requests_total{kind="api"}[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: More than a twentieth of the API's calls end in 5xx.
          description: Read the server's /readyz and its log.
