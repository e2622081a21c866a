# Example alerts for veriproxy. They assume that the scrape job is named veriproxy.
groups:
  - name: veriproxy-network
    rules:
      # The proxy has already waited for the controller to settle, so this needs no `for`.
      - alert: VeriproxyViolation
        expr: veriproxy_violations - veriproxy_uncertain_violations > 0
        labels: {severity: critical}
        annotations:
          summary: "The network violates {{ $labels.invariant }}"
      - alert: VeriproxySwitchFault
        expr: veriproxy_switch_faults > 0
        labels: {severity: critical}
        annotations:
          summary: "The audit suspects {{ $labels.switch }} of not doing what its rules say"
      - alert: VeriproxyChangesBlocked
        expr: increase(veriproxy_changes_total{verdict="block"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Changes to {{ $labels.switch }} were blocked, so it lacks rules that its controller wants"
      - alert: VeriproxyUndecided
        expr: veriproxy_uncertain_violations > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The proxy can't tell whether {{ $labels.invariant }} holds"
      - alert: VeriproxySwitchDisconnected
        expr: veriproxy_connections == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.switch }} has no connection to a controller"
      - alert: VeriproxySwitchUncertain
        expr: veriproxy_uncertain_switches > 0 and veriproxy_connections > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.switch }} is connected, but the model may not match its tables"
      - alert: VeriproxyNoLinks
        expr: sum without (origin) (veriproxy_links) == 0 and count without (switch) (veriproxy_connections > 0) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No links are known, so no loop between switches can be found"
      - alert: VeriproxyWarnings
        expr: increase(veriproxy_warnings_total{kind=~"refused|takeover|tls|limit|audit|sflow"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The log has warnings of the kind {{ $labels.kind }}"

  - name: veriproxy-process
    rules:
      - alert: VeriproxyDown
        expr: up{job="veriproxy"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The proxy doesn't answer, so its switches may have no controller"
      - alert: VeriproxyStuck
        expr: veriproxy_model_busy_seconds > 30
        labels: {severity: critical}
        annotations:
          summary: "One check has been running for over 30 s"
      - alert: VeriproxyOverBudget
        expr: increase(veriproxy_budget_overruns_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Changes have waited for their checks for longer than the budget"
      - alert: VeriproxyPluginErrors
        expr: increase(veriproxy_plugin_errors_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.invariant }} has raised an exception"
      - alert: VeriproxyReloadFailed
        expr: veriproxy_last_reload_successful == 0
        labels: {severity: warning}
        annotations:
          summary: "The last reload failed, so the file is not the configuration in force"
      - alert: VeriproxyEventsLost
        expr: increase(veriproxy_lost_events_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The events file is missing events"
      - alert: VeriproxyNearRuleLimit
        expr: sum without (switch) (veriproxy_rules) > 0.9 * veriproxy_rules_limit
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The model holds over 90% of the rules that limits.rules allows"
